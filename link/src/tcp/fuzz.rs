//! The fuzz target for what the other end of a connection sends.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Queue;
use super::framing::{self, MAX_MESSAGE};
use super::state::State;

/// Reads `input` as steps: a pause in milliseconds (1), a length (2), and a message of that
/// length. Each datagram that comes is sent back, so that acknowledgements have bytes to count.
pub fn run(mut input: &[u8]) {
    let (mut state, queue, mut now) = (State::new(), Queue::default(), Instant::now());
    while let Some((&[pause, high, low], rest)) = input.split_first_chunk() {
        let message;
        (message, input) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        now += Duration::from_millis(pause.into());
        let Ok(datagrams) = state.receive(now, Bytes::copy_from_slice(message)) else {
            continue;
        };
        let read: usize = datagrams.iter().map(|it| framing::LENGTH_LEN + it.len()).sum();
        assert_eq!(framing::ACK_LEN + read, message.len());
        (0..=pause % 64).for_each(|_| queue.push(now, datagrams.iter()));
        while let Some(answer) = state.next_message(now, &mut queue.lock()) {
            assert!(answer.len() <= MAX_MESSAGE && framing::decode(answer.into()).is_ok());
        }
    }
}

/// Good inputs to start from.
pub fn samples() -> Vec<Vec<u8>> {
    let step = |ack: u32, len: u16| {
        let front = [&[63][..], &(len + 6).to_be_bytes(), &ack.to_be_bytes(), &len.to_be_bytes()];
        [front.concat(), vec![7; len.into()]].concat()
    };
    vec![[step(0, 20), step(22, 64)].concat(), [step(0, 1500), step(15_020, 40)].concat()]
}
