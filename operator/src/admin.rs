//! The operator's own `/health` and `/metrics`.

use std::future::ready;
use std::sync::Arc;

use http::StatusCode;
use prometheus_client::encoding::prometheus_text::CONTENT_TYPE;

use crate::listener::{Answer, answer_once, listen};
use crate::process::Shared;

const PORT: u16 = 8080;

pub async fn serve(shared: Arc<Shared>) -> anyhow::Result<()> {
    let converse = |stream| {
        let shared = shared.clone();
        answer_once(stream, move |request| ready(answer(request.uri().path(), &shared)))
    };
    listen(PORT, converse).await
}

fn answer(path: &str, shared: &Shared) -> Answer {
    match path {
        // One thread runs everything, so an answer shows that nothing holds it. A restart would not mend an API server.
        "/health" => Ok(("text/plain", "ok".to_owned())),
        "/metrics" => match shared.metrics.render(shared.leadership.is_ours()) {
            Ok(text) => Ok((CONTENT_TYPE, text)),
            Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
        },
        _ => Err((StatusCode::NOT_FOUND, "the routes are /health and /metrics".to_owned())),
    }
}
