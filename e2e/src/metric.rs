//! Reading a page of Prometheus metrics.

/// The sum of the series of `name` whose labels pass `filter`, or None if there is no such series.
pub fn sum_of_metric(page: &str, name: &str, filter: impl Fn(&str) -> bool) -> Option<f64> {
    let series = page.lines().filter_map(|line| line.strip_prefix(name)?.rsplit_once(' '));
    let chosen = series.filter(|(labels, _)| (labels.is_empty() || labels.starts_with('{')) && filter(labels));
    chosen.filter_map(|(_, value)| value.parse().ok()).reduce(|sum: f64, value| sum + value)
}
