//! Regrouping a batch by destination, so that one send can carry many packets. It copies no
//! packet and keeps each destination's order.

use std::ops::Range;

use crate::engine::Path;

/// Separate pieces of the buffer that fit before the outbox must be sent.
pub(super) const MAX_RUNS: usize = 512;
/// What every kernel with GSO accepts in one send.
const MAX_SEGMENTS: u32 = 64;
/// The largest UDP payload over IPv4.
const MAX_BYTES: usize = 65_507;
const INDEX_BITS: u32 = 10;

/// Packets for one destination, all of `segment` bytes but perhaps the last.
pub(super) struct Group {
    pub(super) to: Path,
    pub(super) segment: usize,
    pub(super) packets: u32,
    bytes: usize,
    first: usize,
    last: usize,
}

/// Packets of one group that lie end to end in the buffer.
struct Run {
    bytes: Range<usize>,
    next: Option<u16>,
}

pub(super) struct Outbox {
    max_segments: u32,
    /// Whether any group is for a TCP connection.
    pub(super) has_tcp: bool,
    groups: Vec<Group>,
    runs: Vec<Run>,
    /// The newest group for each hash of a destination. It is never cleared: an entry counts only
    /// if its group has that destination, and a collision costs no more than an extra group.
    newest: Box<[u16; 1 << INDEX_BITS]>,
}

impl Outbox {
    pub(super) fn new(gso: bool) -> Self {
        Self {
            max_segments: if gso { MAX_SEGMENTS } else { 1 },
            has_tcp: false,
            groups: Vec::with_capacity(MAX_RUNS),
            runs: Vec::with_capacity(MAX_RUNS),
            newest: Box::new([0; _]),
        }
    }

    /// Adds the `len` bytes at `start` of the buffer. The outbox must not be full.
    #[inline(always)]
    pub(super) fn push(&mut self, to: &Path, start: usize, len: usize) {
        let newest = &mut self.newest[hash(to)];
        let run = self.runs.len();
        let open = self.groups.get_mut(usize::from(*newest)).filter(|group| {
            group.to == *to
                && len <= group.segment
                && group.bytes == group.segment * group.packets as usize
                && group.packets < self.max_segments
                && group.bytes + len <= MAX_BYTES
        });
        if let Some(group) = open {
            group.packets += 1;
            group.bytes += len;
            let last = &mut self.runs[group.last];
            if last.bytes.end == start {
                last.bytes.end += len;
                return;
            }
            (last.next, group.last) = (Some(run as u16), run);
        } else {
            *newest = self.groups.len() as u16;
            self.has_tcp |= to.connection().is_some();
            self.groups.push(Group {
                to: *to,
                segment: len,
                packets: 1,
                bytes: len,
                first: run,
                last: run,
            });
        }
        self.runs.push(Run { bytes: start..start + len, next: None });
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.runs.len() == MAX_RUNS
    }

    pub(super) fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// The group's bytes, in as few pieces as the buffer allows.
    pub(super) fn pieces<'a>(
        &'a self,
        group: &Group,
        buffer: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> {
        std::iter::successors(Some(&self.runs[group.first]), |run| {
            Some(&self.runs[usize::from(run.next?)])
        })
        .map(|run| &buffer[run.bytes.clone()])
    }

    /// The group's packets, one by one.
    pub(super) fn packets<'a>(
        &'a self,
        group: &Group,
        buffer: &'a [u8],
    ) -> impl Iterator<Item = &'a [u8]> {
        let segment = group.segment;
        self.pieces(group, buffer).flat_map(move |piece| piece.chunks(segment))
    }

    pub(super) fn clear(&mut self) {
        self.has_tcp = false;
        self.groups.clear();
        self.runs.clear();
    }
}

#[inline]
fn hash(to: &Path) -> usize {
    let ip = u128::from_ne_bytes(to.ip.octets());
    let mixed = (ip as u64 ^ ((ip >> 64) as u64).rotate_left(32) ^ u64::from(to.port) << 40)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed >> (64 - INDEX_BITS)) as usize
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn path(port: u16) -> Path {
        Path::new(([127, 0, 0, 1], port).into(), 0)
    }

    #[test]
    fn interleaved_packets_become_one_group_for_each_destination() {
        let mut outbox = Outbox::new(true);
        for n in 0..60 {
            outbox.push(&path(n as u16 % 3), n * 2000, 1200);
        }
        let groups: Vec<_> =
            outbox.groups().iter().map(|group| (group.to.port, group.packets)).collect();
        assert_eq!(groups, [(0, 20), (1, 20), (2, 20)]);
    }

    #[test]
    fn every_destination_gets_its_own_packets_in_order_within_the_kernels_limits() {
        let mut rng = fastrand::Rng::with_seed(1);
        let buffer: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(1 << 20).collect();
        let mut outbox = Outbox::new(true);
        for round in 0..300 {
            let (destinations, odd_size) =
                ([1, 3, 2000][round % 3], [0.0, 0.02, 0.5][round / 3 % 3]);
            let usual = *rng.choice(&[36, 1200, 1500]).unwrap();
            let (mut wanted, mut sent) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
            let mut start = 0;
            while !outbox.is_full() && start < buffer.len() - 2000 {
                let (port, len) = (
                    rng.u16(..destinations),
                    if rng.f64() < odd_size { rng.usize(36..=1500) } else { usual },
                );
                outbox.push(&path(port), start, len);
                wanted.entry(port).or_default().push(buffer[start..start + len].to_vec());
                start += len + if rng.bool() { 0 } else { 7 };
            }
            for group in outbox.groups() {
                let bytes = outbox.pieces(group, &buffer).collect::<Vec<_>>().concat();
                assert!(bytes.len() <= MAX_BYTES && group.packets <= MAX_SEGMENTS);
                assert!(outbox.packets(group, &buffer).eq(bytes.chunks(group.segment)));
                sent.entry(group.to.port)
                    .or_default()
                    .extend(bytes.chunks(group.segment).map(<[u8]>::to_vec));
            }
            assert!(sent == wanted, "round {round}");
            outbox.clear();
        }
    }
}
