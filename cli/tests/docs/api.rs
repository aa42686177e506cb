//! `docs/reference/api.md` is made from the master's OpenAPI document.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use wavry_link::Link;

/// The page's sections, and the paths that each holds. A route goes by its longest prefix here.
const SECTIONS: &[(&str, &str)] = &[
    ("Public documents", "/.well-known /openapi.json"),
    ("Logging in", "/v1/auth"),
    (
        "Second factors",
        "/v1/auth/totp /v1/auth/factors /v1/auth/step-up /v1/auth/send-code /v1/auth/recovery-codes",
    ),
    ("The account", "/v1/me /v1/auth/password"),
    ("Account recovery", "/v1/recovery /recover"),
    ("Devices and the ring", "/v1/devices /v1/ring"),
    ("Hosts and shares", "/v1/hosts /v1/shares"),
    ("Leases and signalling", "/v1/leases /v1/ws"),
    ("For relays", "/v1/relays"),
    ("Admin: users", "/v1/admin/users /v1/admin/invites"),
    ("Admin: relays", "/v1/admin/relays /v1/admin/enrollments /v1/admin/agreements"),
    ("Admin: kill switches", "/v1/admin/leases /v1/admin/bans /v1/admin/config /v1/admin/lockdown"),
    ("Admin: keys and canaries", "/v1/admin/keys /v1/admin/canaries"),
    ("Admin: activity", "/v1/admin/audit /v1/admin/overview /v1/admin/names"),
    ("Admin: admins and their tokens", "/v1/admin/admins /v1/admin/me /v1/admin/tokens"),
];

/// The types that no route names as its body or its answer.
const MESSAGES: [&str; 4] = ["Problem", "DeviceMessage", "Signal", "RelayPush"];

fn section(path: &str) -> &'static str {
    let prefixes = SECTIONS.iter().flat_map(|(title, all)| all.split(' ').map(|it| (it, *title)));
    let longest = prefixes.filter(|it| path.starts_with(it.0)).max_by_key(|it| it.0.len());
    longest.unwrap_or_else(|| panic!("give {path} a section")).1
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn entries(map: &Value) -> impl Iterator<Item = (&String, &Value)> {
    map.as_object().into_iter().flatten()
}

/// A doc comment on one line, without rustdoc's links.
fn prose(text: &Value) -> String {
    let text = text.as_str().unwrap_or_default().replace('\n', " ").replace("[`", "`");
    let mut parts = text.split("`]");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| {
        let after_target = part.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        text + "`" + after_target.map_or(part, |it| it.1)
    })
}

/// `T`, if the schema is "`T` or null".
fn without_null(schema: &Value) -> &Value {
    match schema["oneOf"].as_array().map(Vec::as_slice) {
        Some([null, inner] | [inner, null]) if null["type"] == "null" => inner,
        _ => schema,
    }
}

fn referent(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.rsplit('/').next()
}

fn credentials(operation: &Value) -> String {
    let choices = items(&operation["security"]).map(|needed| {
        let schemes: Vec<_> = entries(needed).map(|it| it.0.as_str()).collect();
        match schemes[..] {
            [] => "none",
            ["user"] => "a user's access token",
            ["signature", "user"] => "a user's access token and the device's signature",
            ["signature"] => "the device's signature",
            ["relay"] => "a relay's token",
            ["admin"] => "an admin's token or session",
            _ => panic!("describe the credentials {schemes:?}"),
        }
    });
    let choices: Vec<_> = choices.collect();
    if choices.is_empty() { "none".to_owned() } else { choices.join(", or ") }
}

fn table(heading: &str, rows: &str) -> String {
    match rows {
        "" => String::new(),
        _ => format!("\n| {heading} | Type | Required | Meaning |\n|---|---|---|---|\n{rows}"),
    }
}

/// Renders parts of the document, and notes which types they link to.
struct Renderer<'a> {
    schemas: &'a Value,
    linked: BTreeSet<&'a str>,
}

impl<'a> Renderer<'a> {
    fn resolve(&self, schema: &'a Value) -> &'a Value {
        let schema = without_null(schema);
        referent(schema).map_or(schema, |name| &self.schemas[name])
    }

    /// A type in a few words, or a link to it.
    fn kind(&mut self, schema: &'a Value) -> String {
        let (name, schema) = (referent(without_null(schema)), self.resolve(schema));
        if schema["enum"].is_array() {
            let values = items(&schema["enum"]).map(|it| format!("`{}`", it.as_str().unwrap()));
            return values.collect::<Vec<_>>().join(", ");
        }
        let simple = schema["type"].as_str().or(schema["type"][0].as_str());
        match (name, simple) {
            (Some("Timestamp"), _) => "time".to_owned(),
            (_, Some("array")) => format!("list of {}", self.kind(&schema["items"])),
            (None, Some("object")) => {
                format!("map to {}", self.kind(&schema["additionalProperties"]))
            }
            (Some(name), None | Some("object")) => match name.strip_prefix("Page_") {
                Some(item) => format!("[page](api-conventions.md#lists) of {}", self.link(item)),
                None => self.link(name),
            },
            (_, simple) => simple.unwrap().to_owned(),
        }
    }

    fn link(&mut self, name: &'a str) -> String {
        self.linked.insert(name);
        format!("[{name}](#{})", name.to_lowercase())
    }

    fn row(&mut self, name: &str, schema: &'a Value, is_required: bool, meaning: &Value) -> String {
        let required = if is_required { "yes" } else { "no" };
        format!("| `{name}` | {} | {required} | {} |\n", self.kind(schema), prose(meaning))
    }

    /// A row for each of an object's fields, the inherited ones included.
    fn fields(&mut self, schema: &'a Value) -> String {
        let schema = self.resolve(schema);
        let mut rows: String = items(&schema["allOf"]).map(|part| self.fields(part)).collect();
        for (name, field) in entries(&schema["properties"]) {
            let is_required = items(&schema["required"]).any(|it| it == name);
            let own = without_null(field).get("description");
            let meaning = own.unwrap_or(&self.resolve(field)["description"]);
            rows += &self.row(name, field, is_required, meaning);
        }
        rows
    }

    fn route(&mut self, method: &str, path: &str, operation: &'a Value) -> String {
        let about =
            format!("{} {}", prose(&operation["summary"]), prose(&operation["description"]));
        let mut text = format!(
            "\n### `{} {path}`\n\n{}\n\n- Credentials: {}\n",
            method.to_uppercase(),
            about.trim_end(),
            credentials(operation)
        );
        for (status, answer) in entries(&operation["responses"]).filter(|it| it.0 != "default") {
            let body = answer.pointer("/content/application~1json/schema");
            let body = body.map(|it| format!(" ({})", self.kind(it))).unwrap_or_default();
            text += &format!("- Answer {status}: {}{body}\n", prose(&answer["description"]));
        }
        let parameters = items(&operation["parameters"]).map(|it| {
            let name = it["name"].as_str().unwrap();
            let name = if it["in"] == "path" { format!("{{{name}}}") } else { format!("?{name}") };
            self.row(&name, &it["schema"], it["required"] == true, &it["description"])
        });
        text += &table("Parameter", &parameters.collect::<String>());
        if let Some(body) = operation.pointer("/requestBody/content/application~1json/schema") {
            text += &table("Body field", &self.fields(body));
        }
        text
    }

    fn definition(&mut self, name: &str) -> String {
        let schema = &self.schemas[name];
        assert!(schema.is_object(), "the document has no type {name}");
        let mut text = format!("\n### {name}\n");
        for form in [schema].into_iter().chain(items(&schema["oneOf"])) {
            if form["description"].is_string() {
                text += &format!("\n{}\n", prose(&form["description"]));
            }
            text += &table("Field", &self.fields(form));
        }
        text
    }
}

fn sections(document: &Value) -> String {
    let schemas = &document["components"]["schemas"];
    let mut renderer = Renderer { schemas, linked: MESSAGES.into() };
    let mut text = "## Contents\n\n".to_owned();
    for title in SECTIONS.iter().map(|it| it.0).chain(["Types"]) {
        text += &format!("- [{title}](#{})\n", crate::references::anchor(title));
    }
    for (title, _) in SECTIONS {
        text += &format!("\n## {title}\n");
        for (path, methods) in entries(&document["paths"]).filter(|it| section(it.0) == *title) {
            text.extend(entries(methods).map(|(method, it)| renderer.route(method, path, it)));
        }
    }
    // A definition may link to further types.
    let mut types = BTreeMap::new();
    while let Some(name) = renderer.linked.pop_first() {
        types.entry(name).or_insert_with(|| renderer.definition(name));
    }
    text + "\n## Types\n" + &types.into_values().collect::<String>()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_of_the_api_is_what_the_master_describes() {
    let folder = tempfile::tempdir().unwrap();
    let master = crate::start_master(&folder.path().join("master")).await;
    let link = Link::new(master.local_url()).unwrap();
    let document: Value = link.get("/openapi.json").send().await.unwrap();
    crate::assert_generated("docs/reference/api.md", &sections(&document));
}
