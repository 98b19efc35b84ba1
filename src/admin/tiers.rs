//! Reports the disk and Redis tiers in `/api/stats` and `/metrics`.

use super::metrics::exposition::MetricsPage;
use super::schema::{Quantity, TierFigure, TierReport};
use crate::store::{Metric, TierStats};

pub fn describe(stats: &TierStats) -> TierReport {
    let mean = stats.latency.as_ref().map(|(metric, times)| Metric {
        metric,
        label: "Mean time a command",
        value: times.seconds() / times.count().max(1) as f64,
    });
    TierReport {
        name: stats.name.into(),
        healthy: stats.problem.is_none(),
        problem: stats.problem.clone(),
        figures: stats.figures.iter().chain(&mean).map(|metric| figure(stats.name, metric)).collect(),
    }
}

/// The figure's name and unit both come from the metric's name.
fn figure(tier: &str, metric: &Metric) -> TierFigure {
    let quantity = if metric.metric.contains("bytes") {
        Quantity::Bytes(metric.value as u64)
    } else if metric.metric.contains("seconds") {
        Quantity::Seconds(metric.value)
    } else {
        Quantity::Count(metric.value as u64)
    };
    let name = metric.metric.trim_start_matches(tier).trim_start_matches('_').trim_end_matches("_total");
    TierFigure { name: name.into(), label: metric.label.into(), quantity }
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
