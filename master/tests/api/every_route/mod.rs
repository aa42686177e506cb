//! What holds for every route. These tests read `/openapi.json`, so they meet a new route at once.

mod access;
mod input;
mod leaks;
mod program;
mod signatures;
mod tour;

use reqwest::{Method, RequestBuilder};
use serde_json::Value;
use wavry_link::Link;
use wavry_protocol::{Jti, Secret};

use crate::world::*;

/// One method of one path.
struct Route {
    method: Method,
    path: String,
    /// With every reference replaced by what it names.
    description: Value,
}

impl Route {
    async fn all(link: &Link) -> Vec<Self> {
        let document: Value = link.get("/openapi.json").send().await.unwrap();
        let mut routes = Vec::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, description) in methods.as_object().unwrap() {
                routes.push(Self {
                    method: method.to_uppercase().parse().unwrap(),
                    path: path.clone(),
                    description: resolve(&document, description),
                });
            }
        }
        routes
    }

    fn name(&self) -> String {
        format!("{} {}", self.method, self.path)
    }

    /// Whose token it takes: `user`, `relay`, `admin` or `nobody`.
    fn caller(&self) -> &str {
        let scheme = self.description["security"][0].as_object();
        scheme
            .and_then(|scheme| scheme.keys().find(|name| *name != "signature"))
            .map_or("nobody", String::as_str)
    }

    fn body(&self) -> Option<&Value> {
        self.description.pointer("/requestBody/content/application~1json/schema")
    }

    fn request(&self, world: &World, token: &Secret) -> RequestBuilder {
        self.request_at(world, token, &fill(&self.path, &Jti::random().to_string()))
    }

    fn request_at(&self, world: &World, token: &Secret, path: &str) -> RequestBuilder {
        browser().request(self.method.clone(), world.url(path)).bearer_auth(token.expose())
    }
}

/// `path` with `value` for each of its parameters.
fn fill(path: &str, value: &str) -> String {
    let parts = path.split('/').map(|part| if part.starts_with('{') { value } else { part });
    parts.collect::<Vec<_>>().join("/")
}

fn resolve(document: &Value, value: &Value) -> Value {
    match (value, value["$ref"].as_str()) {
        (_, Some(name)) => resolve(document, document.pointer(&name[1..]).expect(name)),
        (Value::Array(items), _) => items.iter().map(|item| resolve(document, item)).collect(),
        (Value::Object(fields), _) => {
            fields.iter().map(|(name, field)| (name.clone(), resolve(document, field))).collect()
        }
        _ => value.clone(),
    }
}

/// `ok`, or a refusal's status and code, having checked that it is a problem document.
async fn outcome(request: RequestBuilder) -> String {
    let response = request.send().await.unwrap();
    let (status, url) = (response.status(), response.url().clone());
    if status.is_success() {
        return "ok".into();
    }
    assert_eq!(response.headers()["content-type"], "application/problem+json", "{url}");
    let problem: wavry_protocol::api::Problem = response.json().await.unwrap();
    assert_eq!(status, problem.status, "{url}");
    format!("{} {}", problem.status, problem.code)
}

/// A master whose limits and lockouts will not answer in place of what is being tested.
async fn patient_world() -> World {
    let (world, _) = World::sending(|settings| {
        let (limits, accounts) = (&mut settings.limits, &mut settings.accounts);
        for limit in [
            &mut limits.auth_per_minute,
            &mut limits.api_per_minute,
            &mut limits.leases_per_minute,
            &mut limits.shares_per_minute,
            &mut limits.unauthenticated_per_minute,
            &mut limits.relay_calls_per_minute,
            &mut accounts.lockout_failures,
            &mut accounts.lockout_account_failures,
            &mut accounts.address_ban_failures,
        ] {
            *limit = 1_000_000;
        }
    })
    .await;
    world
}

fn text(answer: &Value, field: &str) -> String {
    answer[field].as_str().unwrap_or_else(|| panic!("no {field} in {answer}")).to_owned()
}
