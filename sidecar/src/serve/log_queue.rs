//! A bounded queue of log lines, which a thread of its own writes. So a reader that stalls costs lines, and holds up nothing.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

const MOST_BYTES: usize = 512 << 10;
/// The rest is kept for warnings and errors, which a busy request log would otherwise crowd out.
const MOST_ROUTINE_BYTES: usize = MOST_BYTES / 4 * 3;
/// How long a process that is ending waits for its last lines.
const LAST_LINES_TIME: Duration = Duration::from_secs(1);

/// A clone shares the queue.
#[derive(Clone, Default)]
pub struct LogQueue(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    queued: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    /// The bytes that have left `lines`, and are being written.
    writing: usize,
    dropped: Counter,
}

impl LogQueue {
    pub fn start(output: impl Write + Send + 'static) -> io::Result<Self> {
        let queue = Self::default();
        let writer = queue.clone();
        std::thread::Builder::new().name("log".to_owned()).spawn(move || writer.keep_writing(output))?;
        Ok(queue)
    }

    /// Never waits for the output.
    pub fn add(&self, line: &[u8], is_routine: bool) {
        let mut state = self.0.state.lock();
        if state.writing + state.lines.len() + line.len() > if is_routine { MOST_ROUTINE_BYTES } else { MOST_BYTES } {
            state.dropped.inc();
        } else {
            state.lines.extend_from_slice(line);
            self.0.queued.notify_one();
        }
    }

    /// The log starts before the node's metrics do.
    pub(super) fn count_drops_in(&self, metric: Counter) {
        let mut state = self.0.state.lock();
        metric.inc_by(state.dropped.get());
        state.dropped = metric;
    }

    /// Waits a little for the lines so far to be written.
    pub fn flush(&self) {
        let is_unwritten = |state: &mut State| state.writing + state.lines.len() > 0;
        self.0.written.wait_while_for(&mut self.0.state.lock(), is_unwritten, LAST_LINES_TIME);
    }

    fn keep_writing(&self, mut output: impl Write) {
        let mut reported = 0;
        loop {
            let mut state = self.0.state.lock();
            self.0.queued.wait_while(&mut state, |state| state.lines.is_empty());
            let lines = std::mem::take(&mut state.lines);
            state.writing = lines.len();
            drop(state);
            // A closed stderr is no reason to stop serving.
            let _ = output.write_all(&lines);

            let mut state = self.0.state.lock();
            state.writing = 0;
            let dropped = state.dropped.get();
            drop(state);
            self.0.written.notify_all();
            if dropped > reported {
                tracing::warn!(
                    lines = dropped - reported,
                    "log lines were dropped because the log was read too slowly"
                );
                reported = dropped;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_reader_lines_are_dropped_and_counted_and_warnings_go_last() {
        let queue = LogQueue::default();
        (0..1000).for_each(|_| queue.add(&[b'r'; 1024], true));
        let dropped = Counter::default();
        queue.count_drops_in(dropped.clone());
        queue.add(b"warning", false);
        assert_eq!(dropped.get(), 1000 - 384);
        assert!(queue.0.state.lock().lines.ends_with(b"warning"));
    }
}
