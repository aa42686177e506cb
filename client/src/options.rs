//! What a device chooses for its sessions.

/// How much a session shows of itself. By default it goes direct when it can, and pads nothing.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// Stay on the relay. Neither device is then shown an address of the other's.
    pub relay_only: bool,
    /// Round packets up to one of five sizes, and ask the other device to do so too.
    pub pad: bool,
    /// Unless 0, send at least this many kbit/s at all times, in packets of one size. More
    /// than [`Options::MAX_COVER_KBPS`] counts as that.
    pub cover_kbps: u32,
    /// When connecting, the cap to ask for at the relay in kbit/s, in place of the master's
    /// default. Asking for more than that may call for a [step-up](crate::Client::step_up).
    pub kbps: Option<u32>,
    /// Ask the router to forward a port to each session while it lasts, by PCP, NAT-PMP or UPnP.
    /// It has no effect with `relay_only`.
    pub map_ports: bool,
}

impl Options {
    /// The most cover that a session sends: 1 Gbit/s.
    pub const MAX_COVER_KBPS: u32 = 1_000_000;

    /// The defaults, but staying on the relay.
    pub fn relay_only() -> Self {
        Self { relay_only: true, ..Self::default() }
    }
}
