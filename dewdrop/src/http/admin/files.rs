//! The console's own files. They are plain modules, so building Dewdrop needs no tool for them.

use std::sync::Arc;

use axum::Router;
use axum::http::header;
use axum::routing::get;

use super::guard::Admin;
use crate::http::shared::Shared;

/// Nothing runs or loads but these files, and no text can be turned into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($content_type:literal: $($name:literal)*;)*) => {
        [$($((concat!("/console/", $name), $content_type, include_str!(concat!("console/", $name))),)*)*]
    };
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    let page = ("/console", "text/html; charset=utf-8", include_str!("console/index.html"));
    let files = files! {
        "image/svg+xml": "icon.svg";
        "text/css": "style.css" "pages.css";
        "text/javascript; charset=utf-8":
            "actions.js" "aggregate.js" "api.js" "chart.js" "correlation.js" "format.js" "handlers.js"
            "json.js" "layout.js" "letters.js" "log.js" "map.js" "overview.js" "page.js" "parts.js"
            "processors.js" "sagas.js" "streams.js" "tenants.js" "views.js";
    };
    files.into_iter().chain([page]).fold(Router::new(), |router, (path, content_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move |_: Admin| (headers, text)))
    })
}
