//! Headless Chromium, driven through chromedriver.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use tempfile::TempDir;

use super::*;

/// chromedriver, at the head of a process group that has the browser in it too.
struct Driver(Child);

impl Drop for Driver {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

pub(super) struct Chromium {
    _driver: Driver,
    _profile: TempDir,
    client: reqwest::Client,
    url: String,
}

impl Chromium {
    pub(super) async fn start() -> Self {
        let (mut command, profile) = (Command::new("chromedriver"), TempDir::new().unwrap());
        command.arg("--port=0").env("TMPDIR", profile.path()).process_group(0);
        let mut driver = Driver(command.stdout(Stdio::piped()).spawn().expect("chromedriver"));
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap()).lines();
        let port = lines.find_map(|line| {
            Some(line.ok()?.split_once("successfully on port ")?.1.replace('.', ""))
        });
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update \
                     --disable-dev-shm-usage --disable-lcd-text --hide-scrollbars";
        let mut args: Vec<_> = flags.split(' ').map(String::from).collect();
        args.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into());
        args.push(format!("--user-data-dir={}", profile.path().join("profile").display()));
        args.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let url = format!("http://127.0.0.1:{}/session", port.unwrap());
        let mut chromium = Self { _driver: driver, _profile: profile, client: browser(), url };
        let wanted = json!({
            "goog:chromeOptions": { "args": args },
            "goog:loggingPrefs": { "browser": "INFO" },
            "timeouts": { "implicit": PATIENCE.as_millis() as u64 },
        });
        let session = chromium.post("", json!({ "capabilities": { "alwaysMatch": wanted } })).await;
        chromium.url += &format!("/{}", session["sessionId"].as_str().unwrap());
        chromium
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let response = self.client.post(format!("{}{path}", self.url)).json(&body).send().await;
        let value = response.unwrap().json::<Value>().await.unwrap()["value"].take();
        assert!(value.get("error").is_none(), "{path} {body}: {value}");
        value
    }

    async fn devtools(&self, command: &str, params: Value) -> Value {
        self.post("/goog/cdp/execute", json!({ "cmd": command, "params": params })).await
    }

    pub(super) async fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    /// Waits for an element, and returns its path.
    pub(super) async fn find(&self, selector: &str) -> String {
        let found =
            self.post("/element", json!({ "using": "css selector", "value": selector })).await;
        format!(
            "/element/{}",
            found.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        )
    }

    pub(super) async fn click(&self, selector: &str) {
        self.post(&(self.find(selector).await + "/click"), json!({})).await;
    }

    pub(super) async fn fill(&self, selector: &str, text: &str) {
        self.post(&(self.find(selector).await + "/value"), json!({ "text": text })).await;
    }

    pub(super) async fn evaluate(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.post("/execute/sync", json!({ "script": script, "args": [] })).await
    }

    pub(super) async fn resize(&self, width: u64, height: u64) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.devtools("Emulation.setDeviceMetricsOverride", size).await;
    }

    pub(super) async fn prefer(&self, scheme: &str) {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        self.devtools("Emulation.setEmulatedMedia", json!({ "features": features })).await;
    }

    /// What has been written to the console since the last call, violations of policy included.
    pub(super) async fn console(&self) -> Value {
        self.post("/se/log", json!({ "type": "browser" })).await
    }

    pub(super) async fn screenshot(&self, file: &Path) {
        let picture = self.devtools("Page.captureScreenshot", json!({})).await;
        let text = file.with_extension("base64");
        std::fs::write(&text, picture["data"].as_str().unwrap()).unwrap();
        let decoded = Command::new("base64").arg("-d").arg(&text).output().unwrap();
        std::fs::write(file, decoded.stdout).unwrap();
        std::fs::remove_file(text).unwrap();
    }
}
