//! Bad input gets a 4xx problem document, and odd input never a 5xx.

use serde_json::{Value, json};
use wavry_protocol::api::Tokens;
use wavry_protocol::{Jti, Secret, SigningKey};

use super::{Route, fill, outcome, patient_world};
use crate::world::*;

/// Stands in a body for JSON that a [`Value`] cannot hold.
const SLOT: &str = "<slot>";
const INTEGERS: [&str; 7] = [
    "0",
    "65536",
    "2147483648",
    "4294967295",
    "9223372036854775807",
    "9223372036854775808",
    "18446744073709551615",
];
const NOT_INTEGERS: [&str; 4] = ["-9223372036854775809", "18446744073709551616", "0.5", "1e999"];
const ODD_TEXT: [&str; 8] = [
    "",
    " ",
    "'\"\\%_;--",
    "\u{1b}[2J\r\n",
    "\u{130}\u{202e}\u{10ffff}",
    "0000-01-01T00:00:00+23:59",
    "9999-12-31T23:59:59.999999999-23:59",
    "9223372036854775807.9223372036854775807",
];

/// A master, with a caller of each kind.
struct Stage {
    world: World,
    routes: Vec<Route>,
    relay: Relay,
    user: Tokens,
    users: u32,
}

impl Stage {
    async fn new() -> Self {
        let world = patient_world().await;
        let (routes, relay) = (Route::all(&world.link).await, world.relay().await);
        Self { user: world.user("ada").await, world, routes, relay, users: 0 }
    }

    fn token(&self, route: &Route) -> Secret {
        match route.caller() {
            "admin" => self.world.admin(),
            "relay" => self.relay.token.clone(),
            _ => self.user.access_token.clone(),
        }
    }

    async fn send(&self, route: &Route, media_type: &str, body: impl Into<Vec<u8>>) -> String {
        let request = route.request(&self.world, &self.token(route));
        outcome(request.header("content-type", media_type).body(body.into())).await
    }

    /// Sends a body that parses, except that the field at `pointer` is `json`.
    async fn send_with(&self, route: &Route, pointer: &str, json: &str) -> String {
        let mut body = self.sample("", route.body().unwrap());
        *body.pointer_mut(pointer).unwrap() = SLOT.into();
        let body = body.to_string().replace(&format!("\"{SLOT}\""), json);
        self.send(route, "application/json", body).await
    }

    /// A value with every field, as good as it can be, so that a change to it gets far.
    fn sample(&self, name: &str, schema: &Value) -> Value {
        let (kind, schema) = shape(schema);
        match (kind, name) {
            ("object", _) => fields(schema)
                .map(|(name, field)| (name.clone(), self.sample(name, field)))
                .collect(),
            ("array", _) => json!([self.sample(name, &schema["items"])]),
            ("boolean", _) => json!(["relay_mode_enabled", "allow_admin"].contains(&name)),
            ("integer", _) => json!(600),
            _ if schema["enum"].is_array() => schema["enum"][0].clone(),
            (_, "email") => json!("ada@example.com"),
            (_, "password" | "new_password") => json!(PASSWORD),
            (_, "noise_key" | "session_key") => json!(CLIENT_KEY),
            (_, "relay_id" | "leave") => json!(self.relay.id),
            (_, "previous" | "vault") => json!(wavry_protocol::ring::Digest::of("")),
            (_, "author" | "device_id") => json!(self.user.device_id),
            (_, "signature" | "consent") => json!(SigningKey::generate().sign(b"")),
            (_, "signing_key") => json!(device_key().public_key()),
            (_, "kid") => json!(SigningKey::generate().public_key().kid()),
            (_, "addresses") => json!(":4000"),
            (_, "target_id" | "user_id") => json!(self.user.user_id),
            (_, "expires_at" | "since" | "time" | "at") => json!(self.world.clock.now() + DAY),
            _ => json!(hex::encode(wavry_protocol::random_bytes::<4>())),
        }
    }

    /// Odd input that succeeds may have banned, deleted or changed the user.
    async fn replace_user(&mut self) {
        self.users += 1;
        self.user = self.world.user(&format!("user{}", self.users)).await;
    }
}

/// A schema's type and the part that describes it, leaving aside that it may be null.
fn shape(schema: &Value) -> (&str, &Value) {
    match (&schema["oneOf"], &schema["type"]) {
        (Value::Array(choices), _) => {
            shape(choices.iter().find(|it| it["type"] != "null").unwrap())
        }
        (_, Value::Array(kinds)) => (kinds[0].as_str().unwrap(), schema),
        (_, kind) => (kind.as_str().unwrap_or_else(|| panic!("no type in {schema}")), schema),
    }
}

fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

/// The JSON pointer and the type of a body, and of everything in it.
fn places(pointer: String, schema: &Value) -> Vec<(String, &str)> {
    let (kind, schema) = shape(schema);
    let items = (kind == "array").then(|| places(format!("{pointer}/0"), &schema["items"]));
    let inner = fields(schema).flat_map(|(name, field)| places(format!("{pointer}/{name}"), field));
    inner.chain(items.into_iter().flatten()).chain([(pointer.clone(), kind)]).collect()
}

fn is_no_fault(answer: &str) -> bool {
    answer == "ok" || (answer.starts_with('4') && answer != "401 invalid_token")
}

#[tokio::test]
async fn a_body_that_is_not_json_or_is_too_large_is_refused() {
    let stage = Stage::new().await;
    let deep = "{\"a\":".repeat(3000);
    for route in stage.routes.iter().filter(|route| route.body().is_some()) {
        for body in [&b"{"[..], b"\0", b"{\"\xff\":1}", b"{}{}", b"\xef\xbb\xbf", deep.as_bytes()] {
            let answer = stage.send(route, "application/json", body).await;
            assert_eq!(answer, "400 invalid_json", "{}", route.name());
        }
        let takes_a_vault =
            route.body().unwrap().to_string().contains("The sealed vault that it names");
        let oversize =
            format!("\"{}\"", "x".repeat(if takes_a_vault { 1088 << 10 } else { 16 << 10 }));
        let answer = stage.send(route, "application/json", oversize).await;
        assert_eq!(answer, "413 body_too_large", "{}", route.name());
        let answer = stage.send(route, "text/plain", "{}").await;
        assert_eq!(answer, "415 json_required", "{}", route.name());
    }
}

#[tokio::test]
async fn a_wrong_type_an_impossible_number_or_a_nul_in_any_field_is_refused() {
    let stage = Stage::new().await;
    let kinds = [
        ("string", "\"7\""),
        ("integer", "7"),
        ("boolean", "true"),
        ("array", "[[7]]"),
        ("object", "{\"a\":7}"),
    ];
    for route in &stage.routes {
        for (pointer, kind) in route.body().into_iter().flat_map(|body| places("".into(), body)) {
            let others = kinds.iter().filter(|other| other.0 != kind).map(|other| other.1);
            for json in others.chain(NOT_INTEGERS).chain([r#""a\u0000b""#, r#""\ud800""#]) {
                let answer = stage.send_with(route, &pointer, json).await;
                assert_eq!(answer, "400 invalid_json", "{} {pointer} = {json}", route.name());
            }
        }
    }
}

#[tokio::test]
async fn no_extreme_value_in_any_field_makes_the_master_fail() {
    let mut stage = Stage::new().await;
    let long = "x".repeat(15_000);
    let texts: Vec<_> = ODD_TEXT.iter().chain([&&*long]).map(|it| json!(it).to_string()).collect();
    for route in std::mem::take(&mut stage.routes) {
        let Some(schema) = route.body() else { continue };
        let whole = stage.sample("", schema).to_string();
        let answer = stage.send_with(&route, "", &whole).await;
        assert_ne!(answer, "400 invalid_json", "teach `sample` the fields of {}", route.name());
        stage.replace_user().await;
        for (pointer, kind) in places("".into(), schema) {
            let values = match kind {
                "integer" => INTEGERS.to_vec(),
                "string" => texts.iter().map(String::as_str).collect(),
                "array" => vec!["[]"],
                _ => vec![],
            };
            for json in values.into_iter().chain(["null"]) {
                let answer = stage.send_with(&route, &pointer, json).await;
                assert!(is_no_fault(&answer), "{} {pointer} = {json:.50}: {answer}", route.name());
                if answer == "ok" && (route.caller() == "user" || route.path.ends_with("/bans")) {
                    stage.replace_user().await;
                }
            }
        }
    }
}

#[tokio::test]
async fn a_bad_path_or_query_is_refused_and_an_odd_one_is_no_fault() {
    let stage = Stage::new().await;
    let encode = |text: &str| text.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>();
    let odd = ODD_TEXT.iter().chain(&INTEGERS).chain(&NOT_INTEGERS).map(|text| encode(text));
    let odd: Vec<_> = odd.chain(["%ff".into(), "%".into(), "x".repeat(8000)]).collect();
    for route in &stage.routes {
        let ask = async |path: String| {
            let request = route.request_at(&stage.world, &stage.token(route), &path);
            let body = route.body().map(|schema| stage.sample("", schema));
            outcome(body.iter().fold(request, |request, body| request.json(body))).await
        };
        if route.path.contains('{') {
            for value in odd.iter().map(String::as_str).chain(["%00", "admin%00"]) {
                let answer = ask(fill(&route.path, value)).await;
                assert!(answer.starts_with("404"), "{} {value:.50}: {answer}", route.name());
            }
        }
        let path = fill(&route.path, &Jti::random().to_string());
        let parameters = route.description["parameters"].as_array().into_iter().flatten();
        for parameter in parameters.filter(|parameter| parameter["in"] == "query") {
            let name = parameter["name"].as_str().unwrap();
            let answer = ask(format!("{path}?{name}=a%00b")).await;
            assert_eq!(answer, "400 invalid_query", "{} {name}", route.name());
            for value in &odd {
                let answer = ask(format!("{path}?{name}={value}")).await;
                assert!(is_no_fault(&answer), "{} {name}={value:.50}: {answer}", route.name());
            }
        }
    }
}
