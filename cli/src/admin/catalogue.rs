//! The commands. A new route needs one entry here, and a test fails until it has one.

use super::grammar::Kind::{Future, OneOf, Party, Past, Seconds, Switch, Text, User};
use super::grammar::{Action, Command, Input, command, fixed, input};

pub(super) const GROUPS: &[(&str, &str)] = &[
    ("users", "Find users, and reset their devices"),
    ("invites", "Invite users"),
    ("relays", "See the fleet"),
    ("enrollments", "Make tokens with which relays register as trusted"),
    ("leases", "See and revoke live sessions"),
    ("bans", "Ban users and relays"),
    ("relay-mode", "Stop and resume the issuing of leases"),
    ("lockdown", "Refuse everyone but admins and relays"),
    ("keys", "See, rotate and revoke the master's keys"),
    ("canaries", "Plant tokens whose use raises an alert"),
    ("admins", "Add and remove admins"),
    ("tokens", "Make and revoke admins' tokens"),
    ("totp", "Manage your second factor"),
];

const ID: Input = input("ID", "id", Text, "Its id, as listed");
const USER: Input = input("USER", "id", User, "An id, a username or an email");
const ADMIN: Input = input("NAME", "name", Text, "The admin's name");
const ROLE: Input = input("ROLE", "role", OneOf(&["full", "read_only"]), "What they may do");
const LIFE: Input = input("--life", "expires_in", Seconds, "How long it lasts, such as 12h or 30d");
const NOTE: Input = input("--note", "note", Text, "What or whom it is for");
const REASON: Input = input("--reason", "reason", Text, "Why, for other admins");
const UNTIL: Input =
    input("--until", "expires_at", Future, "A time, or a length such as 7d [default: for ever]");

const TOKEN_COLUMNS: &str = "id note created_by created_at expires_at";
const KEYS: &str = "root_key root_online root_needed_by serial next_rotation dns_record";

#[rustfmt::skip]
pub(super) const COMMANDS: &[Command] = &[
    command("users list", "GET /v1/admin/users", "List the users")
        .takes(&[
            input("--email", "email", Text, "Only the user with this address"),
            input("--username", "username", Text, "Only the user with this name"),
        ])
        .lists("user_id username email totp_enabled banned created_at"),
    command("users show", "GET /v1/admin/users/{id}", "Show a user and their devices")
        .takes(&[USER]),
    command("users reset-devices", "POST /v1/admin/users/{id}/reset-devices",
        "Refuse all of a user's present devices, revoke their sessions and end the shares that they gave")
        .takes(&[USER]),

    command("invites add", "POST /v1/admin/invites", "Make an invitation for one user")
        .takes(&[LIFE, NOTE]),
    command("invites list", "GET /v1/admin/invites", "List the unused invitations")
        .lists(TOKEN_COLUMNS),
    command("invites withdraw", "DELETE /v1/admin/invites/{id}", "Withdraw an invitation")
        .takes(&[ID]),

    command("relays list", "GET /v1/admin/relays", "List the relays")
        .takes(&[
            input("--state", "state",
                OneOf(&["new", "probation", "active", "degraded", "quarantined", "banned"]),
                "Only those in this state"),
            input("--trouble", "trouble", OneOf(&["flagged", "silent"]),
                "Only those with uncleared Sybil flags, or enrolled ones that have gone silent"),
        ])
        .lists("relay_id state score sybil_flags enrolled region addresses has_tcp sessions \
            max_sessions draining heard_at"),
    command("relays show", "GET /v1/admin/relays/{id}", "Show a relay, its score and the reasons")
        .takes(&[ID]),
    command("relays quarantine", "POST /v1/admin/relays/{id}/quarantine",
        "Take a relay out of service, and move its sessions")
        .takes(&[ID, REASON]),
    command("relays release", "POST /v1/admin/relays/{id}/release",
        "Lift a relay's quarantine, or else the hold of its Sybil flags")
        .takes(&[ID]),
    command("relays sessions", "GET /v1/admin/relays/{id}/sessions",
        "List the sessions that have used a relay")
        .takes(&[ID])
        .lists("session_id client_user_id host_user_id began_at expires_at"),
    command("relays warn", "POST /v1/admin/relays/{id}/warn", "Warn those who have used a relay")
        .takes(&[
            ID,
            input("MESSAGE", "message", Text, "What to tell them"),
            input("--since", "since", Past, "Only its users since this time, or for this long"),
        ]),
    command("relays agreements", "GET /v1/admin/agreements", "List who accepted which agreement")
        .lists("relay_id version current accepted_at"),
    command("enrollments add", "POST /v1/admin/enrollments", "Make a token for one relay")
        .takes(&[LIFE, NOTE]),
    command("enrollments list", "GET /v1/admin/enrollments", "List the unused tokens")
        .lists(TOKEN_COLUMNS),
    command("enrollments withdraw", "DELETE /v1/admin/enrollments/{id}", "Withdraw a token")
        .takes(&[ID]),

    command("leases list", "GET /v1/admin/leases", "List the live sessions' leases")
        .takes(&[
            input("--user", "user_id", User, "Only those with this user as either peer"),
            input("--relay", "relay_id", Text, "Only those on this relay"),
            input("--jti", "jti", Text, "Only the session that has had this lease"),
        ])
        .lists("jti relay_id client_user_id host_user_id expires_at"),
    command("leases revoke", "POST /v1/admin/leases/{jti}/revoke", "Stop a lease's session now")
        .takes(&[input("JTI", "jti", Text, "The lease")]),

    command("bans user", "POST /v1/admin/bans", "Ban a user, and end their logins and sessions")
        .takes(&[
            fixed("target_type", r#""user""#),
            input("USER", "target_id", User, "An id, a username or an email"),
            REASON.required(),
            UNTIL,
        ]),
    command("bans relay", "POST /v1/admin/bans", "Ban a relay, and revoke its sessions")
        .takes(&[
            fixed("target_type", r#""relay""#),
            input("RELAY", "target_id", Text, "The relay's id"),
            REASON.required(),
            UNTIL,
        ]),
    command("bans list", "GET /v1/admin/bans", "List the bans in force")
        .takes(&[input("--about", "about", Text, "Only this ban, or those on this user's or relay's id")])
        .lists("id target_type target_id created_at expires_at reason"),
    command("bans lift", "DELETE /v1/admin/bans/{id}", "Lift a ban")
        .takes(&[ID]),

    command("overview", "GET /v1/admin/overview", "Show totals, and activity over time")
        .takes(&[input("--span", "span", OneOf(&["hour", "day", "week"]), "How far back [default: day]")]),
    command("names", "GET /v1/admin/names", "Say which users, admins and relays ids stand for")
        .takes(&[input("IDS", "ids", Text, "Ids, with commas between")])
        .shows("id kind name"),
    command("status", "GET /v1/admin/config", "Show how relay mode and the lockdown stand"),
    command("relay-mode on", "POST /v1/admin/config", "Issue and renew leases")
        .takes(&[fixed("relay_mode_enabled", "true")]),
    command("relay-mode off", "POST /v1/admin/config", "Issue and renew no leases")
        .takes(&[fixed("relay_mode_enabled", "false")]),
    command("lockdown on", "POST /v1/admin/lockdown", "Begin the lockdown")
        .takes(&[
            fixed("enabled", "true"),
            fixed("allow_admin", "true"),
            REASON,
            input("--revoke-all", "revoke_all", Switch, "End every stream now"),
        ]),
    command("lockdown off", "POST /v1/admin/lockdown", "End the lockdown")
        .takes(&[fixed("enabled", "false"), REASON]),

    command("keys show", "GET /v1/admin/keys", "Show the keys and when they rotate")
        .shows(KEYS),
    command("keys rotate", "POST /v1/admin/keys/rotate", "Rotate ahead of the schedule")
        .takes(&[input("--key", "key", OneOf(&["signing", "encryption"]), "Which [default: both]")])
        .shows(KEYS),
    command("keys revoke", "POST /v1/admin/keys/revoke", "Revoke a stolen signing key")
        .takes(&[input("KID", "kid", Text, "The key's id")])
        .shows(KEYS),
    command("keys reset-encryption", "POST /v1/admin/keys/reset-encryption",
        "Replace a stolen encryption key, and end every login")
        .shows(KEYS),

    command("canaries add", "POST /v1/admin/canaries", "Make a canary")
        .takes(&[
            input("NAME", "name", Text, "Where it will be planted"),
            input("--lockdown", "lockdown", Switch, "Its use also begins the lockdown"),
        ]),
    command("canaries list", "GET /v1/admin/canaries", "List the canaries")
        .lists("id name lockdown trips last_tripped_at created_at"),
    command("canaries remove", "DELETE /v1/admin/canaries/{id}", "Remove a canary")
        .takes(&[ID]),

    command("audit", "GET /v1/admin/audit", "List the audit trail, newest first")
        .takes(&[
            input("--class", "class", OneOf(&["auth", "session", "relay", "admin", "incident"]),
                "Only this class"),
            input("--event", "event", Text, "Only this event"),
            input("--actor", "actor", Party, "Only what this user, admin:NAME or id did"),
            input("--subject", "subject", Party, "Only what was done to this user, admin:NAME or id"),
            input("--since", "since", Past, "From this time, or this long ago, such as 2h"),
            input("--until", "until", Past, "Before this time, or this long ago"),
        ])
        .lists("at class event actor subject detail"),

    command("admins add", "POST /v1/admin/admins", "Add an admin, and show their first token")
        .takes(&[ADMIN, ROLE, LIFE]),
    command("admins list", "GET /v1/admin/admins", "List the admins")
        .lists("name role totp_enabled created_at id"),
    command("admins role", "POST /v1/admin/admins/{name}/role", "Change an admin's role")
        .takes(&[ADMIN, ROLE]),
    command("admins remove", "DELETE /v1/admin/admins/{name}", "Remove an admin")
        .takes(&[ADMIN]),

    command("tokens add", "POST /v1/admin/me/tokens", "Make yourself another token")
        .takes(&[LIFE, NOTE])
        .by(Action::WithCode),
    command("tokens list", "GET /v1/admin/tokens", "List every admin's tokens")
        .takes(&[input("--admin", "admin", Text, "Only this admin's")])
        .lists("id admin current wrong_codes expires_at note"),
    command("tokens remove", "DELETE /v1/admin/me/tokens/{id}", "Revoke one of your own tokens")
        .takes(&[ID]),
    command("tokens revoke", "DELETE /v1/admin/tokens/{id}", "Revoke any admin's token")
        .takes(&[ID]),

    command("totp setup", "POST /v1/admin/me/totp/setup", "Make a secret for your authenticator")
        .by(Action::WithCode),
    command("totp enable", "POST /v1/admin/me/totp/enable", "Turn it on, with its first code")
        .by(Action::EnableCode),
    command("totp disable", "POST /v1/admin/me/totp/disable", "Turn it off, with its code")
        .by(Action::WithCode),
    command("login", "POST /v1/admin/me/session", "Open a session with your second factor")
        .by(Action::LogIn),
    command("logout", "DELETE /v1/admin/me/session", "End that session")
        .by(Action::LogOut),
    command("whoami", "GET /v1/admin/me", "Show whose token this is"),
    command("routes", "", "List these commands with the routes that they call")
        .shows("command route fields")
        .by(Action::Describe),
];
