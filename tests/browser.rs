//! Headless Chromium, through ChromeDriver.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use base64::Engine as _;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fixture::{eventually, http};

pub struct Browser {
    driver: Child,
    session: String,
    _profile: TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let mut driver =
            Command::new("chromedriver").arg("--port=0").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let started = lines.find(|line| line.contains("successfully on port")).unwrap();
        let port = started.trim_end_matches('.').rsplit(' ').next().unwrap();
        let profile = tempfile::tempdir().unwrap();
        let mut flags = Vec::from_iter(
            "headless disable-gpu disable-quic disable-dev-shm-usage no-first-run no-proxy-server disable-sync \
             disable-background-networking disable-component-update window-size=1150,1000"
                .split_whitespace()
                .map(|flag| format!("--{flag}")),
        );
        flags.push(format!("--user-data-dir={}", profile.path().display()));
        // As root it starts in no other way.
        flags.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".into()));
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { driver, session, _profile: profile };
        let wanted =
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}});
        let id = browser.post("", &wanted)["sessionId"].take();
        browser.session += &format!("/{}", id.as_str().unwrap());
        browser
    }

    fn post(&self, route: &str, body: &Value) -> Value {
        value(http().post(format!("{}{route}", self.session)).send(body.to_string()))
    }

    pub fn open(&self, url: &str) {
        self.post("/url", &json!({"url": url}));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", &json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Of the first element that the selector finds, shown or not.
    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("document.querySelector({selector:?})?.textContent"));
        text.as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_for(&self, selector: &str, text: &str) {
        eventually(&format!("{selector} says {text}"), || {
            self.text(selector).contains(text).then_some(())
        });
    }

    /// As a PNG.
    pub fn screenshot(&self) -> Vec<u8> {
        let encoded = value(http().get(format!("{}/screenshot", self.session)).call());
        base64::engine::general_purpose::STANDARD.decode(encoded.as_str().unwrap()).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        drop(http().delete(&self.session).call());
        drop(self.driver.kill());
        drop(self.driver.wait());
    }
}

fn value(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Value {
    let mut response = response.unwrap();
    let body = response.body_mut().read_to_string().unwrap();
    assert!(response.status().is_success(), "{body}");
    serde_json::from_str::<Value>(&body).unwrap()["value"].take()
}
