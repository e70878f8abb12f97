//! Requests that are read ahead of their turn. Some clients send a whole batch before they read any answer, so if the
//! node stopped reading while its answers wait, each side would wait for the other.

use std::collections::VecDeque;
use std::io;

use peerfill_store::{Budget, Purpose, Reservation};
use tokio::net::TcpStream;

const PIECE_BYTES: usize = 64 << 10;

pub(super) struct Backlog {
    pieces: VecDeque<(Vec<u8>, Reservation)>,
    /// Of the first piece.
    taken: usize,
    most_pieces: usize,
}

/// What came of reading ahead.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ahead {
    /// So many bytes.
    Read(usize),
    NothingYet,
    InputEnded,
    NoRoom,
}

impl Backlog {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self { pieces: VecDeque::new(), taken: 0, most_pieces: most_bytes / PIECE_BYTES }
    }

    /// Does not wait.
    pub(super) fn read_from(&mut self, socket: &TcpStream, budget: &Budget) -> io::Result<Ahead> {
        if self.pieces.back().is_none_or(|(piece, _)| piece.len() == piece.capacity()) {
            let may_grow = self.pieces.len() < self.most_pieces;
            let Some(memory) = may_grow.then(|| budget.try_reserve(PIECE_BYTES, Purpose::Value)).flatten() else {
                return Ok(Ahead::NoRoom);
            };
            self.pieces.push_back((Vec::with_capacity(PIECE_BYTES), memory));
        }
        let Some((piece, memory)) = self.pieces.back_mut() else { return Ok(Ahead::NoRoom) };
        match socket.try_read_buf(piece) {
            Ok(0) => Ok(Ahead::InputEnded),
            Ok(length) => {
                memory.touch(length);
                Ok(Ahead::Read(length))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(Ahead::NothingYet),
            Err(error) => Err(error),
        }
    }

    /// Moves as much as `buffer` has spare room for, and says how much that was. Only the last piece can be empty.
    pub(super) fn move_to(&mut self, buffer: &mut Vec<u8>) -> usize {
        let Some((piece, _)) = self.pieces.front() else { return 0 };
        let length = (piece.len() - self.taken).min(buffer.capacity() - buffer.len());
        buffer.extend_from_slice(&piece[self.taken..self.taken + length]);
        self.taken += length;
        if self.taken == piece.len() {
            self.pieces.pop_front();
            self.taken = 0;
        }
        length
    }
}
