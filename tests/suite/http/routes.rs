//! Every route, against every kind of caller.

use std::collections::BTreeSet;

use dewdrop::Dewdrop;
use dewdrop::http::{Access, Credentials, Gateway, axum};
use serde_json::json;

use super::Served;
use crate::support::scan;

#[derive(Clone, Copy, Debug, PartialEq)]
enum For {
    Anyone,
    Users,
    /// Users, with anything but a token.
    SigningIn,
    Admins,
}

/// `~` stands for both spellings of a context's prefix, `@` for a tenant's admin prefix, and
/// `/console/*` for each of the console's files.
const ROUTES: &[(&str, &str, For)] = &[
    ("POST", "~/commands", For::Users),
    ("POST", "~/commands/{name}", For::Users),
    ("POST", "~/queries", For::Users),
    ("POST", "~/queries/{name}", For::Users),
    ("POST", "~/events", For::Users),
    ("POST", "~/events/{*name}", For::Users),
    ("GET", "~/aggregate/{id}/events", For::Users),
    ("GET", "~/live/queries/{name}", For::Users),
    ("GET", "~/live/events", For::Users),
    ("GET", "~/openapi.json", For::Users),
    ("POST", "/api", For::Users),
    ("POST", "/api/", For::Users),
    ("POST", "/api/auth", For::SigningIn),
    // It takes any token, since to have one is to be allowed to revoke it.
    ("POST", "/api/auth/revoke", For::Anyone),
    // It only says to send a POST.
    ("GET", "/api", For::Anyone),
    ("GET", "/health/live", For::Anyone),
    ("GET", "/health/ready", For::Anyone),
    ("GET POST", "~/handlers/{kind}", For::Admins),
    ("GET PUT PATCH DELETE", "~/handlers/{kind}/{id}", For::Admins),
    ("GET", "/v1/handlers/{kind}", For::Admins),
    ("GET", "/v1/handlers/{kind}/endpointTypes", For::Admins),
    ("GET", "/metrics", For::Admins),
    ("GET", "/console", For::Admins),
    ("GET", "/console/*", For::Admins),
    ("GET", "/admin/traffic", For::Admins),
    ("GET", "/admin/verdicts", For::Admins),
    ("GET", "/admin/tenants", For::Admins),
    ("GET", "@/overview", For::Admins),
    ("GET", "@/program", For::Admins),
    ("GET", "@/history", For::Admins),
    ("GET", "@/event", For::Admins),
    ("GET", "@/state", For::Admins),
    ("GET", "@/sagas/{name}/{id}", For::Admins),
    ("GET", "@/events", For::Admins),
    ("GET", "@/streams", For::Admins),
    ("GET", "@/correlations/{id}", For::Admins),
    ("GET", "@/map", For::Admins),
    ("GET", "@/map.mmd", For::Admins),
    ("GET", "@/processors", For::Admins),
    ("POST", "@/processors/{name}/{step}", For::Admins),
    ("GET", "@/dead-letters/{name}", For::Admins),
    ("POST", "@/dead-letters/{name}/retry", For::Admins),
    ("POST", "@/dead-letters/{name}/{id}/retry", For::Admins),
    ("DELETE", "@/dead-letters/{name}/{id}", For::Admins),
    ("GET", "@/sagas/{name}", For::Admins),
    ("GET", "@/timers", For::Admins),
    ("GET", "@/read-models", For::Admins),
    ("POST", "@/reveal", For::Admins),
    ("POST", "@/erasures", For::Admins),
    ("DELETE PUT", "@", For::Admins),
];

const FOREIGN: (&str, &str) = ("origin", "https://elsewhere.example");

fn listed() -> impl Iterator<Item = (&'static str, String, For)> {
    ROUTES.iter().flat_map(|&(methods, path, audience)| {
        let path = path.replace('@', "/admin/tenants/{context}");
        let paths =
            ["/v1/contexts/{context}", "/v1/context/{context}"].map(|to| path.replace('~', to));
        let paths = if path == "/console/*" { console_files() } else { BTreeSet::from(paths) };
        paths.into_iter().flat_map(move |path| {
            methods.split(' ').map(move |method| (method, path.clone(), audience))
        })
    })
}

fn console_files() -> BTreeSet<String> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../dewdrop/src/http/admin/console");
    let names = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().file_name());
    let names = names.filter(|name| name != "index.html");
    names.map(|name| format!("/console/{}", name.display())).collect()
}

/// A request's line, in the tenant `acme`.
fn line(method: &str, path: &str) -> String {
    let filled = path.split('/').map(|part| match part {
        "{context}" => "acme",
        "{kind}" => "commands",
        _ if part.starts_with('{') => "x",
        _ => part,
    });
    format!("{method} {}", filled.collect::<Vec<_>>().join("/"))
}

async fn start() -> Dewdrop {
    scan("http::shop").stream_prefix("{tenant}").tenants(["acme", "globex"]).start().await.unwrap()
}

fn guarded(app: &Dewdrop) -> Gateway {
    let by_cookie = async |given: Credentials| match given.header("cookie")? {
        "user" => Some(Access::tenant("acme").user("ada")),
        "admin" => Some(Access::admin().user("root")),
        _ => None,
    };
    Gateway::new(app.clone())
        .api_key("acme", Access::tenant("acme"))
        .api_key("globex", Access::tenant("globex"))
        .api_key("admin", Access::admin())
        .authenticator(by_cookie)
        .allow_origin("https://app.example")
}

/// axum lists its routes only in its debug output.
fn paths_of(router: &axum::Router) -> BTreeSet<String> {
    let text = format!("{router:?}");
    let own = text.split("fallback_router").next().unwrap();
    own.split('"').filter(|part| part.starts_with('/')).map(str::to_owned).collect()
}

#[tokio::test]
async fn every_route_is_listed() {
    let router = guarded(&start().await).router();
    let paths = paths_of(&router);
    let served = Served::new(router).await;
    let mut found = BTreeSet::new();
    for path in paths {
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE"] {
            let status = served.open(&line(method, &path), &[], "").await.status();
            // The layer for CORS answers every OPTIONS on its routes.
            if status != 405 && (method != "OPTIONS" || status != 200) {
                found.insert(format!("{method} {path}"));
            }
        }
    }
    let listed: BTreeSet<_> =
        listed().map(|(method, path, _)| format!("{method} {path}")).collect();
    assert_eq!(found.symmetric_difference(&listed).collect::<Vec<_>>(), [""; 0]);
}

#[tokio::test]
async fn every_route_takes_its_callers_and_no_others() {
    use For::{Admins, Anyone, SigningIn, Users};
    let app = start().await;
    let served = guarded(&app).router();
    let open = guarded(&app).open().router();
    let served = Served::new(served).await;
    let open = Served::new(open).await;
    let closed = Served::new(Gateway::new(app.clone()).router()).await;
    let expiring = Served::new(guarded(&app).token_lifetime(<_>::default()).router()).await;
    let token = async |served: &Served, key: &str| {
        let headers =
            [("x-api-key", key), ("dewdrop-tenant", if key == "globex" { key } else { "acme" })];
        let answer = served.with("POST /api/auth", &headers, "{}").await.ok();
        ("x-api-key", &*answer.json()["token"].as_str().unwrap().to_owned().leak())
    };
    let key = |key| ("x-api-key", key);
    let user = &[Anyone, Users, SigningIn][..];
    let admin = &[Anyone, Users, SigningIn, Admins][..];
    // These are `x:admin` and `x:acme`.
    let passwords = ["Basic eDphZG1pbg==", "Basic eDphY21l"].map(|text| ("authorization", text));
    let scripted = ("x-requested-with", "script");
    let callers: [(&str, &Served, Vec<_>, &[For]); _] = [
        ("nobody", &served, vec![key("")], &[Anyone]),
        ("a wrong key", &served, vec![key("acm")], &[Anyone]),
        ("a wrong cookie", &served, vec![("cookie", "guess")], &[Anyone]),
        ("another tenant's key", &served, vec![key("globex")], &[Anyone]),
        ("another tenant's token", &served, vec![token(&served, "globex").await], &[Anyone]),
        ("an expired token", &served, vec![token(&expiring, "admin").await], &[Anyone]),
        ("a user's key", &served, vec![key("acme")], user),
        ("a user's bearer key", &served, vec![("authorization", "Bearer acme")], user),
        ("a user's cookie", &served, vec![("cookie", "user")], user),
        ("a user's token", &served, vec![token(&served, "acme").await], &[Anyone, Users]),
        ("a user's password", &served, vec![passwords[1], scripted], &[Anyone]),
        ("an admin's key", &served, vec![key("admin")], admin),
        ("an admin's cookie", &served, vec![("cookie", "admin")], admin),
        (
            "an admin's token",
            &served,
            vec![token(&served, "admin").await],
            &[Anyone, Users, Admins],
        ),
        ("an admin's password", &served, vec![passwords[0], scripted], &[Anyone, Admins]),
        ("a stranger, when it is open", &open, vec![key("")], user),
        ("a stranger's token, when it is open", &open, vec![token(&open, "").await], user),
        ("an admin, when it is closed", &closed, vec![key("admin")], &[]),
    ];
    let batch = json!({ "body": [{ "topic": "presence", "action": "query" }] });
    for (method, path, audience) in listed() {
        // Anything in the body of a sign-in would be credentials.
        let body = if audience == SigningIn { json!({}) } else { batch.clone() };
        let line = line(method, &path);
        for (who, served, headers, admitted) in &callers {
            // Later routes need the token.
            if path.ends_with("/revoke") && who.contains("token") {
                continue;
            }
            // The last routes delete the tenant that tokens are kept in.
            if app.tenant("acme").is_err() {
                app.create_tenant("acme").await.unwrap();
            }
            let headers = [&headers[..], &[("dewdrop-tenant", "acme")]].concat();
            let is_refused = async |headers: &[_]| {
                let status = served.open(&line, headers, &body).await.status().as_u16();
                assert!(status < 500 && status != 405, "{line} for {who}: {status}");
                [401, 403].contains(&status)
            };
            if method != "GET" {
                let from_elsewhere = [&headers[..], &[FOREIGN]].concat();
                assert!(is_refused(&from_elsewhere).await, "{line} for {who}, from elsewhere");
            }
            assert_eq!(
                is_refused(&headers).await,
                !admitted.contains(&audience),
                "{line} for {who}"
            );
        }
    }
}

#[tokio::test]
async fn a_page_changes_nothing_unless_its_origin_is_ours_or_allowed() {
    let served = Served::new(guarded(&start().await).router()).await;
    let own = ("origin", &*served.url);
    let site = |site| ("sec-fetch-site", site);
    let page = format!("{}/console", served.url);
    for (headers, status) in [
        (vec![], 200),
        (vec![own], 200),
        (vec![own, site("same-origin")], 200),
        (vec![("referer", &*page)], 200),
        (vec![("origin", "https://app.example"), site("cross-site")], 200),
        // Behind a proxy that changes the host.
        (vec![("origin", "https://ops.example"), site("same-origin")], 200),
        (vec![("origin", "http://ops.example"), ("x-forwarded-host", "ops.example")], 200),
        (vec![FOREIGN], 403),
        (vec![FOREIGN, site("same-site")], 403),
        (vec![site("cross-site")], 403),
        (vec![own, site("cross-site")], 403),
        (vec![("origin", "null")], 403),
        (vec![("origin", "http://127.0.0.1:1")], 403),
        (vec![("origin", "https://app.example.org")], 403),
        (vec![("referer", "https://elsewhere.example/https://app.example")], 403),
    ] {
        let form = [("cookie", "admin"), ("content-type", "application/x-www-form-urlencoded")];
        let line = "POST /admin/tenants/acme/processors/receiving/start";
        let answer = served.with(line, &[&headers[..], &form].concat(), "").await;
        assert_eq!(answer.status, status, "{headers:?}");
    }
}
