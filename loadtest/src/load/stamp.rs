//! What lets the receiver recognise a packet of the load.

use std::time::Duration;

const LEN: usize = 28;

/// It goes at a datagram's end, where no relay's header is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp {
    /// Random for each trial.
    pub(crate) trial: [u8; 8],
    pub(crate) session: usize,
    pub(crate) seq: u64,
    /// When it left, since the trial began.
    pub(crate) sent: Duration,
}

impl Stamp {
    pub(crate) fn write(self, datagram: &mut [u8]) {
        let stamp: &mut [u8; LEN] = datagram.last_chunk_mut().expect("every workload has room");
        stamp[..8].copy_from_slice(&self.trial);
        stamp[8..12].copy_from_slice(&(self.session as u32).to_be_bytes());
        stamp[12..20].copy_from_slice(&self.seq.to_be_bytes());
        stamp[20..].copy_from_slice(&(self.sent.as_nanos() as u64).to_be_bytes());
    }

    pub(crate) fn read(datagram: &[u8]) -> Option<Self> {
        let (rest, &sent) = datagram.split_last_chunk()?;
        let (rest, &seq) = rest.split_last_chunk()?;
        let (rest, &session) = rest.split_last_chunk()?;
        Some(Self {
            trial: *rest.last_chunk()?,
            session: u32::from_be_bytes(session) as usize,
            seq: u64::from_be_bytes(seq),
            sent: Duration::from_nanos(u64::from_be_bytes(sent)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamp_survives_the_loss_of_a_header() {
        let stamp =
            Stamp { trial: [7; 8], session: 999, seq: 1 << 40, sent: Duration::from_secs(9) };
        let mut datagram = [0; 200];
        stamp.write(&mut datagram);
        assert_eq!(Stamp::read(&datagram[4..]), Some(stamp));
        assert_eq!(Stamp::read(&datagram[200 - LEN + 1..]), None);
    }
}
