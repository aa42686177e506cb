//! The admins' dashboard: pages with no script, under `/admin`.
//!
//! It has no rule of its own about who may do what. Each page calls the admins' API in this process
//! as the admin who asked, so roles, limits and audit records are the API's.

mod api;
mod browser;
mod chart;
mod confirm;
mod failure;
mod fields;
mod frame;
mod guard;
mod login;
mod names;
mod pages;
mod request;
mod switches;
mod widgets;
mod words;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use wavry_link::MasterUrl;

use self::api::Api;
use self::browser::{Browser, Cookie};
use self::failure::{Failure, Outcome};
use self::fields::Fields;
use self::request::PageRequest;
use crate::platform::core::Core;
use crate::platform::http::{self, MAX_BODY, Principal};

const HOME: &str = "/admin";
const LOGIN: &str = "/admin/login";

pub(crate) fn url(master: &MasterUrl) -> String {
    let url = master.to_string();
    format!("{}{HOME}", url.split('#').next().unwrap_or_default().trim_end_matches('/'))
}

/// Serves the dashboard beside `api`, and outside its layers, so that a lockdown passes it by.
pub(crate) fn mount(core: &Arc<Core>, api: Router) -> Router {
    let pages = Router::new()
        .route(HOME, any(serve))
        .route("/admin/", any(serve))
        .route("/admin/{*rest}", any(serve))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .with_state((core.clone(), api.clone()));
    pages.merge(api)
}

async fn serve(State((core, api)): State<(Arc<Core>, Router)>, request: Request) -> Response {
    let posted = request.method() == Method::POST;
    guard::harden(answer(core, api, request).await.unwrap_or_else(|failure| failure.alone(posted)))
}

async fn answer(core: Arc<Core>, router: Router, mut request: Request) -> Outcome<Response> {
    let principal = Principal::of(&mut request, &core.policy().settings)?;
    let browser = Browser::new(core.clone(), request.headers(), principal.encrypted);
    let api = Api::new(router, principal);
    let path = request.uri().path().trim_end_matches('/').to_owned();
    let query = Fields::parse(request.uri().query().unwrap_or_default().as_bytes())?;
    let form = match *request.method() {
        Method::GET | Method::HEAD => None,
        Method::POST => {
            guard::check_origin(request.headers())?;
            let cookie = if path == LOGIN { Cookie::Login } else { Cookie::Session };
            if cookie == Cookie::Session && browser.session().is_none() {
                return Err(Failure::logged_out());
            }
            let form = Fields::parse(&http::read_body(&core.policy().settings, request).await?)?;
            browser.check_csrf(cookie, &form)?;
            Some(form)
        }
        _ => return Err(Failure::new(405, "the dashboard takes only GET and POST")),
    };
    let asset = |kind, text: &'static str| ([(header::CONTENT_TYPE, kind)], text).into_response();
    match (path.as_str(), &form) {
        ("/admin/style.css", None) => Ok(asset("text/css", include_str!("style.css"))),
        ("/admin/icon.svg", None) => Ok(asset("image/svg+xml", include_str!("icon.svg"))),
        (LOGIN, None) => Ok(login::ask(&browser, None)),
        (LOGIN, Some(form)) => Ok(login::submit(&browser, &api, form).await),
        _ => {
            let request = PageRequest::begin(browser, api, path, query, core.clock.now()).await?;
            route(&request, form.as_ref()).await.or_else(|failure| failure.within(&request))
        }
    }
}

async fn route(request: &PageRequest, form: Option<&Fields>) -> Outcome<Response> {
    use pages::{
        account, audit, controls, fleet, invites, keys, leases, overview, relay, user, users,
    };

    let steps: Vec<_> = request.path.split('/').skip(2).collect();
    let page = match (steps.as_slice(), form) {
        ([], None) => overview::show(request).await?,
        (["relays"], None) => fleet::show(request).await?,
        (["relays", id], None) => relay::show(request, api::id(id)?).await?,
        (["leases"], None) => leases::show(request).await?,
        (["users"], None) => users::list(request).await?,
        (["users", id], None) => user::show(request, api::id(id)?).await?,
        (["invites"], _) => invites::show(request, &invites::INVITES, form).await?,
        (["enrollments"], _) => invites::show(request, &invites::ENROLLMENTS, form).await?,
        (["keys"], None) => keys::show(request).await?,
        (["audit"], None) => audit::show(request).await?,
        (["switches"], None) => controls::show(request).await?,
        (["confirm", name], None) => confirm::ask(request, switches::find(name)?).await?,
        (["confirm", name], Some(form)) => {
            return confirm::apply(request, switches::find(name)?, form).await;
        }
        (["account"] | ["account", "setup" | "enable"], None) => account::show(request).await?,
        (["account", "setup"], Some(_)) => account::set_up(request).await?,
        (["account", "enable"], Some(form)) => return account::enable(request, form).await,
        (["logout"], Some(_)) => return login::leave(request).await,
        _ => return Err(Failure::new(404, "the dashboard has no such page")),
    };
    Ok(page.respond(request))
}
