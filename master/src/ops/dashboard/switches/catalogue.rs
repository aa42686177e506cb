//! What each switch warns of, what it asks for, and the route that it calls.

use super::Input::{Key, Message, Reason, RevokeAll, Until};
use super::Switch;
use super::Target::{Ban, Lease, Other, Relay, Service, User};

pub(super) static ALL: [Switch; 18] = [
    LOCKDOWN,
    END_LOCKDOWN,
    RELAYING_OFF,
    RELAYING_ON,
    REVOKE_LEASE,
    BAN_USER,
    RESET_DEVICES,
    BAN_RELAY,
    LIFT_BAN,
    QUARANTINE,
    RELEASE,
    WARN,
    ROTATE,
    REVOKE_KEY,
    RESET_ENCRYPTION,
    REVOKE_TOKEN,
    WITHDRAW_INVITE,
    WITHDRAW_ENROLLMENT,
];

pub(in crate::ops::dashboard) const LOCKDOWN: Switch = Switch {
    name: "lockdown",
    label: "Lock down",
    title: "Lock the service down",
    effects: &[
        "Every user is refused, and their devices' connections to the master are dropped. \
         Admins and known relays are still served.",
        "Streams run on until their leases end, and resume by themselves if the lockdown ends \
         within 15 minutes of that.",
    ],
    done: "The lockdown has begun.",
    grave: true,
    target: Service,
    route: "POST lockdown",
    body: r#"{"enabled": true}"#,
    inputs: &[Reason, RevokeAll],
};

pub(in crate::ops::dashboard) const END_LOCKDOWN: Switch = Switch {
    name: "end-lockdown",
    label: "End the lockdown",
    title: "End the lockdown",
    effects: &[
        "Users are served again, and their devices reconnect by themselves.",
        "Sessions that were revoked stay ended.",
    ],
    done: "The lockdown has ended.",
    grave: false,
    target: Service,
    route: "POST lockdown",
    body: r#"{"enabled": false}"#,
    inputs: &[Reason],
};

pub(in crate::ops::dashboard) const RELAYING_OFF: Switch = Switch {
    name: "relay-mode-off",
    label: "Turn off",
    title: "Turn relay mode off",
    effects: &[
        "No lease is issued or renewed, so every stream stops as its lease runs out.",
        "Users can still log in and manage their accounts.",
    ],
    done: "Relay mode has been turned off.",
    grave: true,
    target: Service,
    route: "POST config",
    body: r#"{"relay_mode_enabled": false}"#,
    inputs: &[],
};

pub(in crate::ops::dashboard) const RELAYING_ON: Switch = Switch {
    name: "relay-mode-on",
    label: "Turn on",
    title: "Turn relay mode on",
    effects: &["Leases are issued and renewed again."],
    done: "Relay mode has been turned on.",
    grave: false,
    target: Service,
    route: "POST config",
    body: r#"{"relay_mode_enabled": true}"#,
    inputs: &[],
};

pub(in crate::ops::dashboard) const REVOKE_LEASE: Switch = Switch {
    name: "revoke-lease",
    label: "Revoke",
    title: "Revoke this lease",
    effects: &[
        "Its relay ends the session at once, and it cannot be renewed.",
        "The user can ask for a new session. To prevent that, ban them.",
    ],
    done: "The lease is revoked.",
    grave: true,
    target: Lease,
    route: "POST leases/{id}/revoke",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const BAN_USER: Switch = Switch {
    name: "ban-user",
    label: "Ban",
    title: "Ban this user",
    effects: &[
        "Their sessions are revoked, and every one of their logins ends.",
        "They cannot log in until the ban ends or is lifted.",
    ],
    done: "The user is banned.",
    grave: true,
    target: User,
    route: "POST bans",
    body: r#"{"target_type": "user", "target_id": "{id}"}"#,
    inputs: &[Reason, Until],
};

pub(in crate::ops::dashboard) const RESET_DEVICES: Switch = Switch {
    name: "reset-devices",
    label: "Reset devices",
    title: "Reset this user's devices",
    effects: &[
        "The keys of all their present devices are refused for good.",
        "Their sessions are revoked, their logins end and the shares that they gave are \
         withdrawn.",
        "Their password still works, and the next device to log in starts a new ring.",
    ],
    done: "The user's devices are reset.",
    grave: true,
    target: User,
    route: "POST users/{id}/reset-devices",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const BAN_RELAY: Switch = Switch {
    name: "ban-relay",
    label: "Ban",
    title: "Ban this relay",
    effects: &[
        "Its sessions are revoked. To move them to another relay instead, quarantine it.",
        "It is never chosen, and its heartbeats and registration are refused.",
    ],
    done: "The relay is banned.",
    grave: true,
    target: Relay,
    route: "POST bans",
    body: r#"{"target_type": "relay", "target_id": "{id}"}"#,
    inputs: &[Reason, Until],
};

pub(in crate::ops::dashboard) const LIFT_BAN: Switch = Switch {
    name: "lift-ban",
    label: "Lift the ban",
    title: "Lift this ban",
    effects: &[
        "The user or relay is served again, unless another ban is in force.",
        "The sessions and logins that the ban ended stay ended.",
    ],
    done: "The ban is lifted.",
    grave: false,
    target: Ban,
    route: "DELETE bans/{id}",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const QUARANTINE: Switch = Switch {
    name: "quarantine",
    label: "Quarantine",
    title: "Quarantine this relay",
    effects: &[
        "Its sessions are told to move to other relays.",
        "It gets no new session until the quarantine runs out or you release it.",
    ],
    done: "The relay is quarantined.",
    grave: true,
    target: Relay,
    route: "POST relays/{id}/quarantine",
    body: "",
    inputs: &[Reason],
};

pub(in crate::ops::dashboard) const RELEASE: Switch = Switch {
    name: "release",
    label: "Release",
    title: "Release this relay",
    effects: &[
        "If it is quarantined, it can be given sessions again.",
        "Otherwise its Sybil flags stop holding it on probation.",
    ],
    done: "The relay is released.",
    grave: false,
    target: Relay,
    route: "POST relays/{id}/release",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const WARN: Switch = Switch {
    name: "warn",
    label: "Warn its users",
    title: "Warn this relay's users",
    effects: &[
        "Everyone whose session history has this relay in it sees your message for 30 days.",
        "It replaces any earlier warning about this relay.",
    ],
    done: "The relay's users are warned.",
    grave: false,
    target: Relay,
    route: "POST relays/{id}/warn",
    body: "",
    inputs: &[Message],
};

pub(in crate::ops::dashboard) const ROTATE: Switch = Switch {
    name: "rotate-keys",
    label: "Rotate",
    title: "Rotate keys now",
    effects: &[
        "New keys take over ahead of the schedule, and no stream or login is disturbed.",
        "The old keys stay valid through their overlap, so this does not answer a leak.",
    ],
    done: "The rotation has begun.",
    grave: false,
    target: Service,
    route: "POST keys/rotate",
    body: "",
    inputs: &[Key],
};

pub(in crate::ops::dashboard) const REVOKE_KEY: Switch = Switch {
    name: "revoke-key",
    label: "Revoke",
    title: "Revoke this signing key",
    effects: &[
        "Relays end every session whose lease it signed, and refuse its leases for good.",
        "If it is the key that signs now, the standby takes over and clients renew by \
         themselves.",
    ],
    done: "The signing key is revoked.",
    grave: true,
    target: Other("Signing key"),
    route: "POST keys/revoke",
    body: r#"{"kid": "{id}"}"#,
    inputs: &[],
};

pub(in crate::ops::dashboard) const RESET_ENCRYPTION: Switch = Switch {
    name: "reset-encryption",
    label: "Reset",
    title: "Reset the encryption key",
    effects: &[
        "The key is replaced with no overlap, so every user's login ends.",
        "Relays register again by themselves. Admins stay logged in.",
    ],
    done: "The encryption key is replaced.",
    grave: true,
    target: Service,
    route: "POST keys/reset-encryption",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const REVOKE_TOKEN: Switch = Switch {
    name: "revoke-token",
    label: "Revoke",
    title: "Revoke this admin token",
    effects: &[
        "The token and its sessions stop working at once. If you logged in with it, that logs \
         you out.",
        "An admin whose last token is revoked must be added again, or recovered on the master's \
         machine.",
    ],
    done: "The token is revoked.",
    grave: true,
    target: Other("Token"),
    route: "DELETE tokens/{id}",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const WITHDRAW_INVITE: Switch = Switch {
    name: "withdraw-invite",
    label: "Withdraw",
    title: "Withdraw this invitation",
    effects: &["Nobody can register with it."],
    done: "The invitation is withdrawn.",
    grave: true,
    target: Other("Invitation"),
    route: "DELETE invites/{id}",
    body: "",
    inputs: &[],
};

pub(in crate::ops::dashboard) const WITHDRAW_ENROLLMENT: Switch = Switch {
    name: "withdraw-enrollment",
    label: "Withdraw",
    title: "Withdraw this enrolment token",
    effects: &["No relay can enrol with it."],
    done: "The enrolment token is withdrawn.",
    grave: true,
    target: Other("Enrolment token"),
    route: "DELETE enrollments/{id}",
    body: "",
    inputs: &[],
};
