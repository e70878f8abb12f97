//! Where one request ends and the next begins, however the bytes are cut into reads.

use super::form::Form;
use super::request::{Head, Rejection, Request};
use super::words::{Clock, Words};
use super::{binary, meta, text};

/// A reader's buffer must hold this much. The longest key takes a third of it, in base64.
pub const MAX_LINE_BYTES: usize = 4096;

const LONG_LINE: Rejection = Rejection::Fatal("the line is over 4,096 bytes; a key can be at most 1,024 bytes");
const LONG_KEY: Rejection = Rejection::Malformed("a key is over 1,024 bytes; shorten it or hash it");

#[derive(Clone, Debug, Default)]
pub struct Parser {
    /// A connection's first byte decides.
    is_binary: Option<bool>,
    state: State,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Between,
    Keys(text::GetLine),
    /// The value of a refused request, which must not be taken for commands.
    Skipping(u64),
    SkippingLine,
}

impl Parser {
    /// Takes from the front of `input`. `None` asks for more. After a request with a block, the caller takes that
    /// and calls [`Parser::end_block`], or else [`Parser::skip_block`].
    pub fn next<'a>(&mut self, input: &mut &'a [u8], clock: Clock<'_>) -> Option<(Form, Request<'a>)> {
        loop {
            let is_binary = *self.is_binary.get_or_insert(*input.first()? == binary::REQUEST);
            let head = match self.state {
                State::Between if is_binary => Some(binary::parse(input, clock)?.map_form(Form::Binary)),
                State::Between => self.line(input, clock)?,
                State::Keys(line) => self.key(input, line)?,
                State::Skipping(left) => {
                    let skipped = left.min(input.len() as u64);
                    *input = &input[skipped as usize..];
                    self.skip(left - skipped);
                    None
                }
                State::SkippingLine => {
                    let end = input.iter().position(|byte| *byte == b'\n');
                    *input = &input[end.map_or(input.len(), |end| end + 1)..];
                    self.state = if end.is_some() { State::Between } else { State::SkippingLine };
                    None
                }
            };
            if let Some(Head { form, request, rest }) = head {
                if request.is_err() && rest > 0 {
                    self.skip(rest);
                }
                return Some((form, request.unwrap_or_else(Request::Rejected)));
            }
        }
    }

    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, State::Between)
    }

    /// Takes what ends a block, and says whether the block was as long as announced. `None` asks for more.
    pub fn end_block(&mut self, input: &mut &[u8]) -> Option<bool> {
        match *input {
            _ if self.is_binary == Some(true) => Some(true),
            [] | [b'\r'] => None,
            [b'\r', b'\n', rest @ ..] => {
                *input = rest;
                Some(true)
            }
            _ => {
                self.state = State::SkippingLine;
                Some(false)
            }
        }
    }

    pub fn skip_block(&mut self, left: u64) {
        self.skip(if self.is_binary == Some(true) { left } else { text::with_line_end(left) });
    }

    fn skip(&mut self, bytes: u64) {
        self.state = if bytes == 0 { State::Between } else { State::Skipping(bytes) };
    }

    fn line<'a>(&mut self, input: &mut &'a [u8], clock: Clock<'_>) -> Option<Option<Head<'a, Form>>> {
        let window = &input[..input.len().min(MAX_LINE_BYTES)];
        if let Some((line, length)) = text::GetLine::beginning(window, clock) {
            *input = &input[length..];
            self.state = State::Keys(line);
            return Some(None);
        }
        let Some(end) = window.iter().position(|byte| *byte == b'\n') else {
            let head = Head { form: Form::Text(text::PLAIN), request: Err(LONG_LINE), rest: 0 };
            return (window.len() == MAX_LINE_BYTES).then_some(Some(head));
        };
        let mut words = Words::of(&window[..end]);
        *input = &input[end + 1..];
        let name = words.next().unwrap_or_default();
        Some(Some(match meta::parse(name, words, clock) {
            Some(head) => head.map_form(Form::Meta),
            None => text::parse(name, words, clock).map_form(Form::Text),
        }))
    }

    fn key<'a>(&mut self, input: &mut &'a [u8], line: text::GetLine) -> Option<Option<Head<'a, Form>>> {
        let window = &input[..input.len().min(MAX_LINE_BYTES)];
        let form = Form::Text(line.form());
        let request = match window.iter().position(|byte| matches!(byte, b' ' | b'\n')) {
            None if window.len() < MAX_LINE_BYTES => return None,
            None => {
                self.state = State::SkippingLine;
                Some(Err(LONG_KEY))
            }
            Some(end) => {
                let is_last = window[end] == b'\n';
                let key = &window[..end - usize::from(is_last && window[..end].ends_with(b"\r"))];
                // The line's end is left for the next turn, unless no key came before it.
                *input = &input[if key.is_empty() { end + 1 } else { end }..];
                if !key.is_empty() {
                    Some(Ok(line.of(key)))
                } else if is_last {
                    self.state = State::Between;
                    Some(Ok(Request::EndOfKeys))
                } else {
                    None
                }
            }
        };
        Some(request.map(|request| Head { form, request, rest: 0 }))
    }
}
