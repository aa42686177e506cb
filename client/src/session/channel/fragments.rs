//! Splitting datagrams that do not fit in a packet, and joining them again in bounded memory.

use std::collections::VecDeque;

use crate::session::TrafficClass;

/// The datagram's number (4), the piece's index (1) and the number of pieces (1).
const HEADER_LEN: usize = 6;
/// A kind, and the longest message of any traffic class.
const MAX_WHOLE: usize = 1 + TrafficClass::Flow.limit();
const MAX_PIECES: u8 = 64;
/// Datagrams that may be partly here at once. The oldest makes way.
const MAX_PARTIAL: usize = 64;

/// Cuts `datagram` into pieces of nearly equal size, which GSO can send together, each with a
/// header and at most `room` bytes in all.
pub(super) fn split(
    number: u32,
    datagram: &[u8],
    room: usize,
) -> impl Iterator<Item = ([u8; HEADER_LEN], &[u8])> {
    let pieces =
        datagram.chunks(datagram.len().div_ceil(datagram.len().div_ceil(room - HEADER_LEN)));
    let ([a, b, c, d], count) = (number.to_be_bytes(), pieces.len() as u8);
    pieces.zip(0..).map(move |(piece, index)| ([a, b, c, d, index, count], piece))
}

struct Partial {
    number: [u8; 4],
    pieces: Vec<Option<Vec<u8>>>,
}

#[derive(Default)]
pub(super) struct Reassembly {
    partial: VecDeque<Partial>,
}

impl Reassembly {
    /// Takes in a piece with its header, and returns the datagram if that completes it.
    pub(super) fn add(&mut self, fragment: &[u8]) -> Option<Vec<u8>> {
        let (&[number @ .., index, count], piece) = fragment.split_first_chunk::<HEADER_LEN>()?;
        if index >= count || count > MAX_PIECES {
            return None;
        }
        let position =
            self.partial.iter().position(|partial| partial.number == number).unwrap_or_else(|| {
                self.partial.truncate(MAX_PARTIAL - 1);
                self.partial.push_front(Partial { number, pieces: vec![None; count.into()] });
                0
            });
        let pieces = &mut self.partial[position].pieces;
        if pieces.len() != usize::from(count) {
            return None;
        }
        pieces[usize::from(index)] = Some(piece.to_vec());
        let whole = pieces.iter().map(Option::as_deref).collect::<Option<Vec<_>>>()?.concat();
        self.partial.remove(position);
        (whole.len() <= MAX_WHOLE).then_some(whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_fragments_neither_panic_nor_grow_memory() {
        let (mut rng, mut reassembly) = (fastrand::Rng::with_seed(7), Reassembly::default());
        for _ in 0..50_000 {
            let mut fragment = vec![0, 0, rng.u8(..2), rng.u8(..), rng.u8(..70), rng.u8(..70)];
            fragment.resize(rng.usize(..40), 1);
            reassembly.add(&fragment);
            assert!(reassembly.partial.len() <= MAX_PARTIAL);
        }
        assert!(reassembly.partial.iter().all(|partial| partial.pieces.len() <= MAX_PIECES.into()));
    }

    #[test]
    fn pieces_that_add_up_to_too_much_are_dropped() {
        let mut reassembly = Reassembly::default();
        let mut pieces = (0..64).map(|index| [&[0, 0, 0, 1, index, 64][..], &[0; 1400]].concat());
        assert!(pieces.all(|piece| reassembly.add(&piece).is_none()));
    }
}
