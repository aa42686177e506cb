//! Delivery from one connection to another.
//!
//! This is one replica's part. Events come through [`Db`](crate::base::db::Db), which also carries them
//! to the other replicas, so they are plain data and a publisher learns nothing of who heard.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use wavry_protocol::api::{Fallbacks, RelayPush, Signal, Vantage, WithFallbacks};
use wavry_protocol::{NoiseKey, RelayId, SessionId};

use crate::base::ids::{DeviceRef, LoginId, SocketId};

/// How many events a subscriber may fall behind before it is cut off.
const QUEUE: usize = 256;
pub(crate) const MAX_SUBSCRIBERS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Topic {
    /// A device's sockets.
    Device(DeviceRef),
    /// A relay's sockets.
    Relay(RelayId),
    /// The request that waits for this device's answer to an offer.
    Offer(DeviceRef, SessionId),
    /// Every [`Topic::Device`].
    Devices,
    /// Every [`Topic::Relay`].
    Relays,
    /// Each replica's own tasks.
    Replicas,
}

/// Where a host is, whether it hides that from the client, and whether it needs TCP there.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct HostLocation {
    #[serde(flatten)]
    pub(crate) vantage: Vantage,
    pub(crate) relay_only: Option<bool>,
    pub(crate) tcp: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Event {
    /// For every socket of a device. Only a grant has fallbacks.
    Signal(WithFallbacks<Signal>),
    /// For one of them.
    SignalTo(SocketId, Signal),
    LoginEnded(LoginId),
    Push(RelayPush),
    /// The host's session key and whereabouts, or `None` if it refuses.
    Answer(Option<(NoiseKey, HostLocation)>),
    /// The host refuses, because it does not trust the client.
    Distrusted,
    /// This relay has started or moved, and should be tested now.
    CheckRelay(RelayId),
    /// Something has changed, or an event may have been missed: look in the database.
    Resync,
}

impl From<Signal> for Event {
    fn from(signal: Signal) -> Self {
        Self::Signal(WithFallbacks::new(signal, Fallbacks::default()))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Bus(Arc<Subscribers>);

#[derive(Default)]
struct Subscribers {
    by_topic: DashMap<Topic, Vec<Subscriber>>,
    next_id: AtomicU64,
}

struct Subscriber {
    id: u64,
    queue: mpsc::Sender<Arc<Event>>,
}

impl Bus {
    /// `None` if the topic has [`MAX_SUBSCRIBERS`] already.
    pub(crate) fn subscribe(&self, topic: Topic) -> Option<Subscription> {
        let mut subscribers = self.0.by_topic.entry(topic).or_default();
        if subscribers.len() >= MAX_SUBSCRIBERS {
            return None;
        }
        let id = self.0.next_id.fetch_add(1, Ordering::Relaxed);
        let (queue, events) = mpsc::channel(QUEUE);
        subscribers.push(Subscriber { id, queue });
        Some(Subscription { bus: self.clone(), topic, id, events })
    }

    /// Whether anyone on this replica listens to `topic`.
    pub(crate) fn is_heard(&self, topic: Topic) -> bool {
        self.0.by_topic.contains_key(&topic)
    }

    /// Delivers on this replica alone, and never waits.
    pub(crate) fn publish(&self, topic: Topic, event: Event) {
        let event = Arc::new(event);
        let deliver = |subscriber: &Subscriber| subscriber.queue.try_send(event.clone()).is_ok();
        if !matches!(topic, Topic::Devices | Topic::Relays) {
            return self.retain(topic, deliver);
        }
        self.0.by_topic.retain(|member, subscribers| {
            if matches!(
                (topic, member),
                (Topic::Devices, Topic::Device(_)) | (Topic::Relays, Topic::Relay(_))
            ) {
                subscribers.retain(deliver);
            }
            !subscribers.is_empty()
        });
    }

    fn retain(&self, topic: Topic, keep: impl FnMut(&Subscriber) -> bool) {
        self.0.by_topic.remove_if_mut(&topic, |_, subscribers| {
            subscribers.retain(keep);
            subscribers.is_empty()
        });
    }
}

pub(crate) struct Subscription {
    bus: Bus,
    topic: Topic,
    id: u64,
    events: mpsc::Receiver<Arc<Event>>,
}

impl Subscription {
    /// `None` once the subscriber has missed an event.
    pub(crate) async fn next(&mut self) -> Option<Arc<Event>> {
        self.events.recv().await.filter(|_| !self.events.is_closed())
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.bus.retain(self.topic, |subscriber| subscriber.id != self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOPIC: Topic = Topic::Relay(RelayId::from_bytes([1; 32]));

    #[tokio::test]
    async fn a_subscriber_that_falls_behind_is_cut_off_alone() {
        let bus = Bus::default();
        let (mut slow, mut quick) = (bus.subscribe(TOPIC).unwrap(), bus.subscribe(TOPIC).unwrap());
        for _ in 0..=QUEUE {
            bus.publish(TOPIC, Event::Answer(None));
            assert!(quick.next().await.is_some());
        }
        assert!(slow.next().await.is_none());
    }

    #[test]
    fn events_of_a_replica_that_knows_no_fallbacks_read_and_write_alike() {
        let (session, key) = (SessionId::random(), NoiseKey::from_bytes([1; 32]));
        let old = serde_json::json!({ "Signal": { "type": "move", "session_id": session } });
        let event: Event = serde_json::from_value(old.clone()).unwrap();
        assert_eq!(serde_json::to_value(event).unwrap(), old);
        let old = serde_json::json!({ "Answer": [key, { "round_trips": [], "relay_only": true }] });
        let Event::Answer(Some((_, host))) = serde_json::from_value(old).unwrap() else { panic!() };
        assert_eq!((host.relay_only, host.tcp), (Some(true), None));
    }

    #[test]
    fn a_topic_with_no_subscriber_takes_no_memory() {
        let bus = Bus::default();
        drop(bus.subscribe(TOPIC));
        bus.publish(TOPIC, Event::Answer(None));
        assert!(bus.0.by_topic.is_empty());
    }
}
