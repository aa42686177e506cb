//! The tag that ties a packet to a bound peer.

use std::fmt;
use std::hash::Hasher;

use siphasher::sip::SipHasher24;
use zeroize::Zeroize;

use crate::packet::{BODY_OFFSET, HEADER_LEN, Header, Kind, concat};
use crate::random_bytes;

const TAG_OFFSET: usize = HEADER_LEN + 8;

/// The key that one peer shares with one relay. It does not print and is zeroed on drop.
#[derive(Clone, PartialEq, Eq)]
pub struct TagKey([u8; 16]);

impl TagKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self(random_bytes())
    }

    /// Wraps the raw bytes.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    pub(crate) const fn expose(&self) -> &[u8; 16] {
        &self.0
    }

    /// Writes the header, sequence number and tag in front of a body that is already in place.
    ///
    /// # Panics
    ///
    /// If `datagram` is shorter than [`BODY_OFFSET`].
    #[inline]
    pub fn seal(&self, header: &Header, seq: u64, datagram: &mut [u8]) {
        let (front, body) = datagram.split_first_chunk_mut().expect("the caller leaves room");
        *front = concat(&[&header.encode(), &seq.to_be_bytes()]);
        let tag = self.tag(front, body);
        front[TAG_OFFSET..].copy_from_slice(&tag.to_le_bytes());
    }

    /// Makes a tagged packet around a copy of `body`.
    pub fn packet(&self, header: &Header, seq: u64, body: &[u8]) -> Vec<u8> {
        let mut datagram = [&[0; BODY_OFFSET], body].concat();
        self.seal(header, seq, &mut datagram);
        datagram
    }

    /// Whether `datagram` carries this key's tag.
    #[inline]
    #[must_use]
    pub fn verifies(&self, datagram: &[u8]) -> bool {
        let Some((front, body)) = datagram.split_first_chunk() else {
            return false;
        };
        // One comparison of whole words, so its time does not depend on where they differ.
        self.tag(front, body) == u64::from_le_bytes(concat(&[&front[TAG_OFFSET..]]))
    }

    #[inline]
    fn tag(&self, front: &[u8; BODY_OFFSET], body: &[u8]) -> u64 {
        let len = (BODY_OFFSET + body.len()) as u32;
        let covered: [u8; 32] = concat(&[&front[..TAG_OFFSET], &len.to_be_bytes()]);
        let mut hasher = SipHasher24::new_with_key(&self.0);
        if front[2] == Kind::Forward as u8 {
            return hasher.hash(&covered);
        }
        hasher.write(&covered);
        hasher.write(body);
        hasher.finish()
    }
}

impl fmt::Debug for TagKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TagKey(..)")
    }
}

impl Drop for TagKey {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}
