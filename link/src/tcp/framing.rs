//! One binary message: an acknowledgement, then any number of datagrams, each after its length.

use bytes::Bytes;
use wavry_protocol::packet::{HEADER_LEN, MAX_LEN};

/// The longest message.
pub(super) const MAX_MESSAGE: usize = 16 << 10;
pub(super) const ACK_LEN: usize = 4;
pub(super) const LENGTH_LEN: usize = 2;

/// The other end has broken the protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the other end sent {0}")]
pub(super) struct Violation(pub(super) &'static str);

/// The datagrams of one message. There may be none.
#[derive(Debug, Clone, Default)]
pub struct Datagrams(Bytes);

impl Datagrams {
    /// Each in turn. None is shorter than a packet's header.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let datagram;
            (datagram, rest) = split_record(rest)?;
            Some(datagram)
        })
    }

    /// What acknowledgements count: the datagrams with their lengths.
    pub(super) fn counted_len(&self) -> usize {
        self.0.len()
    }
}

/// Reads a message's acknowledgement and datagrams.
pub(super) fn decode(message: Bytes) -> Result<(u32, Datagrams), Violation> {
    let (&ack, mut rest) = message.split_first_chunk().ok_or(Violation("a short message"))?;
    while !rest.is_empty() {
        (_, rest) = split_record(rest).ok_or(Violation("a datagram of a wrong length"))?;
    }
    Ok((u32::from_be_bytes(ack), Datagrams(message.slice(ACK_LEN..))))
}

pub(super) fn is_carried(len: usize) -> bool {
    (HEADER_LEN..=MAX_LEN).contains(&len)
}

fn split_record(records: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&len, rest) = records.split_first_chunk()?;
    rest.split_at_checked(Some(u16::from_be_bytes(len).into()).filter(|&len| is_carried(len))?)
}
