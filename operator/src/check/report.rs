//! The lines that `check` prints.

use std::io::{self, Write};

/// Prints each finding as it is made, and counts the problems.
#[derive(Default)]
pub(super) struct Report {
    problems: usize,
}

impl Report {
    pub(super) fn ok(&self, namespace: &str, text: &str) -> io::Result<()> {
        print("ok", namespace, text)
    }

    /// For what is worth knowing, and is no fault.
    pub(super) fn note(&self, namespace: &str, text: &str) -> io::Result<()> {
        print("note", namespace, text)
    }

    pub(super) fn problem(&mut self, namespace: &str, text: &str) -> io::Result<()> {
        self.problems += 1;
        print("PROBLEM", namespace, text)
    }

    /// Returns whether there was no problem.
    pub(super) fn finish(self) -> io::Result<bool> {
        match self.problems {
            0 => writeln!(io::stdout(), "No problems were found.")?,
            1 => writeln!(io::stdout(), "1 problem was found.")?,
            count => writeln!(io::stdout(), "{count} problems were found.")?,
        }
        Ok(self.problems == 0)
    }
}

fn print(level: &str, namespace: &str, text: &str) -> io::Result<()> {
    // A status is written by whoever has the right to, and must not control the reader's terminal.
    writeln!(io::stdout(), "{level:8} {namespace}: {}", text.replace(char::is_control, " "))
}
