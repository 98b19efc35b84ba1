//! What the demo prints, in colour on a terminal.

use std::io::Write;
use std::time::Duration;

use super::client::TimedResponse;
use crate::cli::logging::supports_colour;

const BOLD: &str = "1";
const DIM: &str = "2";
const RED: &str = "31";
const GREEN: &str = "32";
const YELLOW: &str = "33";

pub struct Screen {
    colour: bool,
}

impl Screen {
    pub fn new() -> Self {
        Self { colour: supports_colour(&std::io::stdout()) }
    }

    pub fn line(&self, text: &str) {
        let _ = writeln!(std::io::stdout(), "{text}");
    }

    pub fn heading(&self, text: &str) {
        self.line(&format!("\n{}", self.paint(BOLD, text)));
    }

    pub fn aside(&self, text: &str) {
        self.line(&format!("   {}", self.paint(DIM, text)));
    }

    pub fn command(&self, command: &str, purpose: &str) {
        self.line(&format!("   {command:49} {}", self.paint(DIM, &format!("# {purpose}"))));
    }

    pub fn reply(&self, label: &str, reply: &TimedResponse, calls: u64) {
        let status = self.paint(if reply.status.is_success() { GREEN } else { RED }, reply.status.as_str());
        let speed = if reply.took < Duration::from_millis(100) { GREEN } else { YELLOW };
        let took = self.paint(speed, &format!("{:>7.1} ms", reply.took.as_secs_f64() * 1000.0));
        let calls = format!("{calls} upstream call{}", if calls == 1 { "" } else { "s" });
        self.line(&format!("   {label:12} {status} {took}  {calls:16}  {}", reply.body));
        if !reply.cache_status.is_empty() {
            self.aside(&format!("{:12} {}", "", reply.cache_status));
        }
    }

    fn paint(&self, style: &str, text: &str) -> String {
        if self.colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text.into() }
    }
}
