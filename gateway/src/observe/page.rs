//! The status page: one document with no data in it, whose script asks for `status.json`.

use std::sync::LazyLock;

use axum::response::{Html, IntoResponse};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::CONTENT_SECURITY_POLICY;
use sha2::{Digest, Sha256};

const SCRIPT: &str = include_str!("page/status.js");
const STYLE: &str = include_str!("page/status.css");

static PAGE: LazyLock<String> = LazyLock::new(|| {
    include_str!("page/status.html")
        .replace("<!-- style -->", &format!("<style>{STYLE}</style>"))
        .replace(
            "<!-- script -->",
            &format!("<script type=\"module\">{SCRIPT}</script>"),
        )
});

/// It names the script by its hash, because `'self'` would take in every stored object.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'"
    )
});

pub(crate) async fn status_page() -> impl IntoResponse {
    (
        [(CONTENT_SECURITY_POLICY, POLICY.as_str())],
        Html(PAGE.as_str()),
    )
}
