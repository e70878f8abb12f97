//! The operator's own `/health` and `/metrics`.

use std::future::ready;
use std::sync::Arc;

use http::StatusCode;
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;

use crate::leader::Leadership;
use crate::listener::{Answer, answer_once, listen};
use crate::metrics::Metrics;

pub(crate) async fn serve(metrics: Arc<Metrics>, leadership: Leadership, port: u16) -> anyhow::Result<()> {
    let handle = move |stream| {
        let metrics = metrics.clone();
        let leadership = leadership.clone();
        answer_once(stream, move |request| ready(answer(request.uri().path(), &metrics, &leadership)))
    };
    listen(port, handle).await
}

fn answer(path: &str, metrics: &Metrics, leadership: &Leadership) -> Answer {
    match path {
        // One thread runs everything, so an answer shows that nothing holds it. A restart would not mend an API server.
        "/health" => Ok(("text/plain", "ok".to_owned())),
        "/metrics" => match metrics.render(leadership.is_ours()) {
            Ok(text) => Ok((CONTENT_TYPE, text)),
            Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
        },
        _ => Err((StatusCode::NOT_FOUND, "the routes are /health and /metrics".to_owned())),
    }
}
