//! Prometheus's text format.

use std::fmt::{Display, Write};

use crate::telemetry::{BOUNDS_MICROS, Distribution};

#[derive(Default)]
pub struct MetricsPage {
    pub text: String,
    family: &'static str,
}

pub type Labels<'a> = &'a [(&'a str, &'a str)];

impl MetricsPage {
    /// Opens a family, to which the samples that follow belong. A name that ends in `_total` is a counter's.
    pub fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.open(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)
    }

    pub fn histograms(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.open(name, "histogram", help)
    }

    fn open(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        let _ = writeln!(self.text, "# HELP staleway_{name} {help}\n# TYPE staleway_{name} {kind}");
        self.family = name;
        self
    }

    pub fn sample(&mut self, labels: Labels<'_>, value: impl Display) {
        self.line("", labels, value);
    }

    pub fn distribution(&mut self, labels: Labels<'_>, distribution: &Distribution) {
        let bounds = BOUNDS_MICROS.iter().map(|micros| (*micros as f64 / 1e6).to_string());
        let mut count = 0;
        for (bound, in_bucket) in bounds.chain(["+Inf".into()]).zip(distribution.buckets()) {
            count += in_bucket;
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), count);
        }
        self.line("_sum", labels, distribution.seconds());
        self.line("_count", labels, count);
    }

    fn line(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        let escaped = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let pairs: Vec<_> =
            labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escaped(value))).collect();
        let labels = if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        let _ = writeln!(self.text, "staleway_{}{suffix}{labels} {value}", self.family);
    }
}
