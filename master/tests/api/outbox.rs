//! A mail server and an SMS webhook on loopback, which keep what they are sent.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};
use axum::{Json, Router};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use wavry_master::{CourierSettings, Settings};

use crate::world::*;

pub(crate) const WEBHOOK_TOKEN: &str = "the webhook's own token";

#[derive(Debug)]
pub(crate) struct Message {
    pub(crate) to: String,
    pub(crate) text: String,
}

type Messages = Arc<Mutex<VecDeque<Message>>>;

pub(crate) struct Outbox {
    pub(crate) settings: CourierSettings,
    messages: Messages,
    _folder: TempDir,
}

impl Outbox {
    /// The webhook is at `/sms/`, and `/moved` redirects to it.
    pub(crate) async fn start() -> Self {
        let (folder, messages) = (TempDir::new().unwrap(), Messages::default());
        let bind = async || TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (smtp, http, token) = (bind().await, bind().await, folder.path().join("token"));
        wavry_service::files::write_private(&token, WEBHOOK_TOKEN.as_bytes()).unwrap();
        let settings = CourierSettings {
            smtp_url: Some(format!("smtp://{}", smtp.local_addr().unwrap())),
            mail_from: Some("Wavry <wavry@example.com>".into()),
            sms_webhook_url: Some(format!("http://{}/sms/", http.local_addr().unwrap())),
            sms_webhook_token_file: Some(token),
            ..Settings::default().couriers
        };
        let (mails, texts) = (messages.clone(), messages.clone());
        tokio::spawn(async move {
            while let Ok((stream, _)) = smtp.accept().await {
                tokio::spawn(take_mail(stream, mails.clone()));
            }
        });
        let take_sms = async move |headers: HeaderMap, Json(sms): Json<Value>| {
            assert_eq!(headers["authorization"], format!("Bearer {WEBHOOK_TOKEN}"));
            let [to, text] = ["to", "text"].map(|field| sms[field].as_str().unwrap().to_owned());
            texts.lock().unwrap().push_back(Message { to, text });
            "queued"
        };
        let moved = async || (StatusCode::TEMPORARY_REDIRECT, [("location", "/sms/")]);
        let routes = Router::new().route("/sms/", axum::routing::post(take_sms));
        tokio::spawn(
            axum::serve(http, routes.route("/moved", axum::routing::post(moved))).into_future(),
        );
        Self { settings, messages, _folder: folder }
    }

    pub(crate) async fn next(&self) -> Message {
        until(false, async || self.is_empty()).await;
        self.messages.lock().unwrap().pop_front().unwrap()
    }

    pub(crate) async fn code(&self) -> String {
        self.next().await.code()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.messages.lock().unwrap().is_empty()
    }
}

impl Message {
    pub(crate) fn code(&self) -> String {
        let (before, _) = self.text.split_once(" is your Wavry code").unwrap();
        before.split_whitespace().next_back().unwrap().into()
    }
}

async fn take_mail(stream: TcpStream, messages: Messages) -> std::io::Result<()> {
    let (reader, mut writer) = stream.into_split();
    let (mut lines, mut to) = (BufReader::new(reader).lines(), String::new());
    writer.write_all(b"220 ready\r\n").await?;
    while let Some(command) = lines.next_line().await? {
        to += command.strip_prefix("RCPT TO:").unwrap_or_default().trim_matches(['<', '>']);
        if command == "DATA" {
            writer.write_all(b"354 go on\r\n").await?;
            let mut text = String::new();
            while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                text += &(line + "\n");
            }
            // Long lines come as quoted-printable.
            let text = text.replace("=\n", "").replace("=3D", "=");
            messages.lock().unwrap().push_back(Message { to: to.clone(), text });
        }
        writer.write_all(b"250 ok\r\n").await?;
    }
    Ok(())
}

impl World {
    /// A master that sends to an outbox, and whose limits by the minute stay out of the way.
    pub(crate) async fn sending(change: impl FnOnce(&mut Settings)) -> (Self, Outbox) {
        let outbox = Outbox::start().await;
        let world = Self::with(|settings| {
            // The outbox's servers outlast it, and so must the master's copy of the token.
            let token = settings.data_dir.as_ref().unwrap().join("webhook.token");
            std::fs::copy(outbox.settings.sms_webhook_token_file.as_ref().unwrap(), &token)
                .unwrap();
            settings.couriers =
                CourierSettings { sms_webhook_token_file: Some(token), ..outbox.settings.clone() };
            (settings.limits.shares_per_minute, settings.accounts.lockout_first_secs) = (1000, 600);
            change(settings);
        });
        (world.await, outbox)
    }

    pub(crate) async fn post_as(
        &self,
        who: &wavry_protocol::api::Tokens,
        path: &str,
        body: Value,
    ) -> Answer<Value> {
        self.link.post(path).bearer(&who.access_token).json(&body).send().await
    }
}
