//! The tiers under memory, in the stats and in the metrics.

use serde_json::{Value, json};

use super::metrics::exposition::MetricsPage;
use crate::store::{Metric, TierStats};

pub fn describe(report: &TierStats) -> Value {
    let figure = |figure: &Metric| {
        let unit =
            ["bytes", "seconds"].into_iter().find(|unit| figure.metric.contains(unit)).unwrap_or("count");
        let name =
            figure.metric.trim_start_matches(report.name).trim_start_matches('_').trim_end_matches("_total");
        let value = if unit == "seconds" { json!(figure.value) } else { json!(figure.value as u64) };
        json!({ "name": name, "label": figure.label, "unit": unit, "value": value })
    };
    let mean = report.latency.as_ref().map(|(metric, times)| Metric {
        metric,
        label: "Mean time a command",
        value: times.micros as f64 / 1e6 / times.count().max(1) as f64,
    });
    json!({
        "name": report.name,
        "healthy": report.problem.is_none(),
        "problem": report.problem,
        "figures": report.figures.iter().chain(&mean).map(figure).collect::<Vec<_>>(),
    })
}

pub fn write(page: &mut MetricsPage, reports: &[TierStats]) {
    if !reports.is_empty() {
        page.family("tier_up", "0 while a tier under memory is failing, else 1.");
    }
    for report in reports {
        page.sample(&[("tier", report.name)], u8::from(report.problem.is_none()));
    }
    for figure in reports.iter().flat_map(|report| &report.figures) {
        page.family(figure.metric, &format!("{}.", figure.label)).sample(&[], figure.value);
    }
    for (metric, times) in reports.iter().filter_map(|report| report.latency.as_ref()) {
        page.histograms(metric, "From a command to its answer.").distribution(&[], times);
    }
}
