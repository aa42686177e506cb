//! What lets the receiver recognise a packet of the load.

const LEN: usize = 20;

/// It goes at a datagram's end, where no relay's header is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp {
    /// Random for each trial.
    pub(super) trial: [u8; 8],
    pub(super) session: usize,
    pub(super) seq: u64,
}

impl Stamp {
    pub(super) fn write(self, datagram: &mut [u8]) {
        let stamp: &mut [u8; LEN] = datagram.last_chunk_mut().expect("every workload has room");
        stamp[..8].copy_from_slice(&self.trial);
        stamp[8..12].copy_from_slice(&(self.session as u32).to_be_bytes());
        stamp[12..].copy_from_slice(&self.seq.to_be_bytes());
    }

    pub(super) fn read(datagram: &[u8]) -> Option<Self> {
        let (rest, &seq) = datagram.split_last_chunk()?;
        let (rest, &session) = rest.split_last_chunk()?;
        Some(Self {
            trial: *rest.last_chunk()?,
            session: u32::from_be_bytes(session) as usize,
            seq: u64::from_be_bytes(seq),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamp_survives_the_loss_of_a_header() {
        let stamp = Stamp { trial: [7; 8], session: 999, seq: 1 << 40 };
        let mut datagram = [0; 200];
        stamp.write(&mut datagram);
        assert_eq!(Stamp::read(&datagram[4..]), Some(stamp));
        assert_eq!(Stamp::read(&datagram[200 - LEN + 1..]), None);
    }
}
