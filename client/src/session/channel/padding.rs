//! Hiding a message's length.

/// The bit of a message's kind that says padding follows it: one [`MARK`], then zeros.
const PADDED: u8 = 0x80;
const MARK: u8 = 0x80;
/// The sizes of sealed bodies, besides the largest that the path carries.
const CLASSES: [usize; 4] = [128, 256, 512, 1024];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::session) enum Padding {
    Off,
    Classes,
    /// Every body is as large as the path allows.
    Full,
}

impl Padding {
    /// What a body of `len` bytes grows to, on a path that carries `room`.
    pub(super) fn size(self, len: usize, room: usize) -> usize {
        match self {
            Self::Off => len,
            Self::Classes => CLASSES.into_iter().find(|&class| class >= len).unwrap_or(room),
            Self::Full => room,
        }
        .max(len)
    }
}

/// Pads the message in the first `len` bytes of `buffer` to fill it.
pub(super) fn pad(buffer: &mut [u8], len: usize) {
    if let ([kind, ..], [mark, zeros @ ..]) = buffer.split_at_mut(len) {
        (*kind, *mark) = (*kind | PADDED, MARK);
        zeros.fill(0);
    }
}

/// A message's kind, and what follows it without padding.
pub(super) fn unpad(message: &[u8]) -> Option<(u8, &[u8])> {
    let (&kind, rest) = message.split_first()?;
    if kind & PADDED == 0 {
        return Some((kind, rest));
    }
    let end = rest.iter().rposition(|&byte| byte != 0).filter(|&end| rest[end] == MARK)?;
    Some((kind & !PADDED, &rest[..end]))
}
