//! URLs, TLS, roles and schemas.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;

use super::cluster::Cluster;
use crate::bank::*;
use crate::support::certificates;
use crate::support::{assert_mentions, scan};

async fn refusal(url: impl Into<String>) -> String {
    let error = scan("bank").store(url.into()).start().await.unwrap_err();
    let text = format!("{error} {error:?}");
    assert!(!text.contains("secret") && !text.contains("hunter2"), "{text}");
    text
}

#[tokio::test]
async fn a_wrong_url_is_explained_and_never_echoed() {
    for (url, advice) in [
        ("postgres://u:hunter2@x@127.0.0.1/db", "%40"),
        ("postgres://u:x/hunter2@127.0.0.1/db", "%2F"),
        ("postgres://u:hunter2", "port"),
        ("postgres://127.0.0.1?user=app@corp&password=hunter2&colour=red", "colour"),
        ("postgres://u:1/2?hunter2@127.0.0.1/db", "name=value"),
        ("postgres://u:%ff@127.0.0.1/db", "UTF-8"),
        ("postgres://u:hunter2@127.0.0.1/db?sslmode=hunter2", "verify-full"),
        ("postgres://u:hunter2@127.0.0.1/db?sslmode=require&sslrootcert=system", "verify-full"),
        (
            "postgres://u:hunter2@127.0.0.1/db?sslmode=verify-ca&sslrootcert=missing.crt",
            "missing.crt",
        ),
        ("postgres://u:hunter2@127.0.0.1/db?colour=red", "colour"),
        ("postgres://u:hunter2@127.0.0.1/db?schema=a%22;b", "`schema`"),
        ("postgres://u:hunter2@127.0.0.1/db?pool_size=many", "`pool_size`"),
        ("postgres://127.0.0.1/db?sslcert=a.crt&sslkey=-----BEGIN%0Ahunter2", "path of a file"),
        ("postgres://u:hunter2@127.0.0.1/db?ssl=hunter2", "`ssl` is true or false"),
        ("postgres://u:hunter2@127.0.0.1/db?sslcrl=revoked.crl", "cannot honour `sslcrl`"),
        ("postgres://u:hunter2@127.0.0.1/db?gssencmode=require", "cannot honour `gssencmode`"),
        ("postgres://u:hunter2@127.0.0.1/db?ssl_max_protocol_version=TLSv1.1", "TLSv1.2"),
    ] {
        assert_mentions(refusal(url).await, &[advice]);
    }
}

server_tests! {
    async fn it_takes_the_urls_that_psql_takes() {
        let cluster = Cluster::start();
        let port = cluster.port();
        let folder = cluster.folder().to_str().unwrap();
        cluster.sql(r"CREATE ROLE odd SUPERUSER LOGIN PASSWORD 'p@:/?#% ''\ü'");
        for (number, url) in [
            format!("postgresql://odd:p%40%3A%2F%3F%23%25%20'%5C%C3%BC@127.0.0.1:{port}/postgres"),
            format!("postgres:///postgres?host={folder}&port={port}&user=dewdrop&password=secret&sslmode=verify-full"),
            format!("postgres://dewdrop:secret@{}:{port}/postgres", folder.replace('/', "%2F")),
            format!("postgres://dewdrop:secret@:{port}/postgres?host={folder}"),
            format!("postgres://dewdrop:secret@localhost:1/other?port={port}&dbname=postgres&application_name=x&connect_timeout=5"),
            format!("postgres://dewdrop:secret@/postgres?hostaddr=127.0.0.1&port={port}&keepalives_count=3&target_session_attrs=primary"),
        ].into_iter().enumerate() {
            open_with(&scan("bank").store(&url).start().await.expect(&url), &number.to_string(), 1).await;
        }
        assert_eq!(cluster.sql("SELECT count(*) FROM dewdrop.dewdrop_events"), "12");
        let first_answers = format!("postgres://dewdrop:secret@/missing?host={folder},{folder}/none&port={port}");
        assert_mentions(refusal(first_answers).await, &["create the database"]);
        assert_mentions(refusal(cluster.url.replace("secret", "hunter2")).await, &["password authentication failed"]);
        assert_mentions(refusal(cluster.url.clone() + "_missing").await, &["postgres_missing", "create the database"]);
        assert_mentions(refusal(cluster.url.clone() + "?sslmode=require").await, &["does not support TLS"]);
        cluster.sql("CREATE DATABASE postgres_old ENCODING LATIN1 TEMPLATE template0");
        assert_mentions(refusal(cluster.url.clone() + "_old").await, &["LATIN1"]);
        cluster.script("stop");
        assert_mentions(refusal(&cluster.url).await, &[&format!("127.0.0.1:{port}"), "refused"]);
    }

    async fn it_takes_the_urls_that_sqlx_and_hosting_providers_write() {
        let cluster = Cluster::start();
        for (number, query) in [
            "pgbouncer=true&connection_limit=1&pool_timeout=10&schema=public",
            "ssl=false&sslsni=0&supa=base-pooler.x",
            "ssl-mode=DISABLE&statement-cache-capacity=0&options[work_mem]=5MB&options%5Bsearch_path%5D=a,%20b",
            "sslmode=prefer&gssencmode=disable&sslcompression=0&target_session_attrs=prefer-standby",
        ].into_iter().enumerate() {
            let app = scan("bank").store(format!("{}?{query}", cluster.url)).start().await.expect(query);
            open_with(&app, &number.to_string(), 1).await;
        }
        for query in ["ssl=true", "ssl=1&sslmode=disable", "requiressl=1", "sslmode=no-verify", "sslaccept=strict"] {
            assert_mentions(refusal(format!("{}?{query}", cluster.url)).await, &["does not support TLS"]);
        }
    }

    #[cfg(feature = "cli")]
    async fn a_variable_that_bears_on_security_is_honoured_or_refused() {
        let cluster = Cluster::start();
        cluster.backend().open().await;
        for (variable, value, cause) in [
            ("PGCHANNELBINDING", "require", "channel binding"),
            ("PGTARGETSESSIONATTRS", "read-only", "not read only"),
            ("PGREQUIRESSL", "1", "does not support TLS"),
            ("PGGSSENCMODE", "require", "PGGSSENCMODE"),
            ("PGREQUIREAUTH", "scram-sha-256", "PGREQUIREAUTH"),
            ("PGREQUIREPEER", "postgres", "PGREQUIREPEER"),
            ("PGSSLCRL", "revoked.crl", "PGSSLCRL"),
            ("PGSSLMAXPROTOCOLVERSION", "TLSv1", "TLSv1.2"),
        ] {
            let output = crate::cli::command(&cluster.url, &["status"]).env(variable, value).output().await.unwrap();
            assert_mentions(String::from_utf8_lossy(&output.stderr), &[cause]);
        }
        let mut harmless = crate::cli::command(&cluster.url, &["status"]);
        harmless.envs([("PGSSLCERT", "missing.crt"), ("PGCHANNELBINDING", "prefer"), ("PGTARGETSESSIONATTRS", "primary")]);
        assert!(harmless.output().await.unwrap().status.success());
    }

    async fn each_sslmode_checks_what_it_should() {
        let serving = |folder: &std::path::Path, name: &str| {
            format!("ssl = on\nssl_cert_file = '{0}/{name}.crt'\nssl_key_file = '{0}/{name}.key'\n", folder.display())
        };
        let cluster = Cluster::start_with(|folder| {
            certificates::write(folder);
            serving(folder, "server")
        });
        let url = |host: &str, options: &str| {
            let options = options.replace("cert=", &format!("cert={}/", cluster.folder().display()));
            format!("{}?{options}", cluster.url.replace("127.0.0.1", host))
        };
        for (number, (host, options, is_encrypted)) in [
            ("127.0.0.1", "sslmode=disable", "f"),
            ("127.0.0.1", "", "t"),
            ("127.0.0.1", "sslmode=require", "t"),
            ("localhost", "ssl=true&sslsni=0&channel_binding=require&ssl_min_protocol_version=TLSv1.3", "t"),
            ("127.0.0.1", "sslmode=verify-ca&sslrootcert=ca.crt", "t"),
            ("localhost", "sslmode=verify-full&sslrootcert=ca.crt", "t"),
        ].into_iter().enumerate() {
            let app = scan("bank").store(url(host, &format!("{options}&application_name=n{number}"))).start().await.expect(options);
            open_with(&app, &number.to_string(), 1).await;
            let sql = format!("SELECT bool_or(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'n{number}'");
            assert_eq!(cluster.sql(&sql), is_encrypted, "{options}");
        }
        for (host, options, cause) in [
            ("127.0.0.1", "sslmode=verify-full&sslrootcert=ca.crt", "not valid for name"),
            ("localhost", "sslmode=verify-ca&sslrootcert=other.crt", "UnknownIssuer"),
            ("localhost", "sslmode=require&sslrootcert=other.crt", "UnknownIssuer"),
            ("localhost", "sslaccept=strict", "UnknownIssuer"),
            ("localhost", "sslmode=verify-full&sslrootcert=port", "no PEM certificate"),
        ] {
            assert_mentions(refusal(url(host, options)).await, &["certificate", cause]);
        }
        // A self-signed certificate, given as its own root.
        cluster.script("stop");
        std::fs::write(cluster.folder().join("extra.conf"), serving(cluster.folder(), "other")).unwrap();
        cluster.script("start");
        scan("bank").store(url("localhost", "sslmode=verify-full&sslrootcert=other.crt")).start().await.unwrap();
        assert_mentions(refusal(url("localhost", "sslmode=verify-full&sslrootcert=ca.crt")).await, &["certificate"]);
        // A server with which no handshake succeeds.
        cluster.script("stop");
        let old = "ssl_min_protocol_version = 'TLSv1'\nssl_max_protocol_version = 'TLSv1.1'\n";
        std::fs::write(cluster.folder().join("extra.conf"), serving(cluster.folder(), "server") + old).unwrap();
        cluster.script("start");
        scan("bank").store(&cluster.url).start().await.unwrap();
        assert_mentions(refusal(url("localhost", "sslmode=require")).await, &["TLS handshake"]);
    }

    async fn nodes_create_one_schema_together_and_a_plain_role_can_use_it() {
        let cluster = Cluster::start_with(|_| "default_transaction_isolation = serializable\nsynchronous_commit = off\n".to_owned());
        let url = cluster.url.clone() + "?schema=Bank-1";
        let plain = url.replace("//dewdrop", "//app");
        cluster.sql("CREATE ROLE app LOGIN PASSWORD 'secret'");
        assert_mentions(refusal(&plain).await, &["permission denied", "grant"]);
        let nodes = join_all((0..8).map(async |_| scan("bank").store(&url).start().await.unwrap())).await;
        join_all(nodes.iter().zip(0..).map(async |(node, n)| open_with(node, &format!("a{n}"), 1).await)).await;
        join_all((0..8).map(async |_| scan("decision::school").store(&url).start().await.unwrap())).await;
        cluster.sql(
            r#"GRANT USAGE ON SCHEMA "Bank-1" TO app;
               GRANT SELECT, INSERT, UPDATE ON "Bank-1".dewdrop_tags, "Bank-1".dewdrop_tag_indexes TO app;
               GRANT DELETE ON "Bank-1".dewdrop_tags TO app;
               GRANT SELECT ON "Bank-1".dewdrop_schema TO app;
               GRANT SELECT, INSERT ON "Bank-1".dewdrop_events TO app;
               GRANT SELECT, INSERT, UPDATE, DELETE ON "Bank-1".dewdrop_keys, "Bank-1".dewdrop_slots TO app"#,
        );
        dewdrop_testkit::conformance::check(dewdrop::store::open(&plain).await.unwrap()).await;
        cluster.sql(r#"UPDATE "Bank-1".dewdrop_schema SET version = 99"#);
        assert_mentions(refusal(&url).await, &["Bank-1", "schema version 99"]);
    }

    async fn a_silent_server_meets_the_time_limits() {
        let cluster = Cluster::start();
        let (proxy, url) = cluster.behind_proxy().await;
        let url = url + "?timeout=2&connect_timeout=2";
        let store = dewdrop::store::open(&url).await.unwrap();
        proxy.switches.is_silent.store(true, SeqCst);
        let (connecting, reading) = tokio::join!(refusal(&url), store.head());
        assert_mentions(connecting, &["no answer within 2s"]);
        assert_mentions(reading.unwrap_err(), &["within 2s"]);
        let both = url.replace("/postgres?", &format!(",127.0.0.1:{}/postgres?", cluster.port()));
        dewdrop::store::open(both.replace("connect_timeout=2", "connect_timeout=6")).await.expect("the second server answers");
        proxy.switches.is_silent.store(false, SeqCst);
        assert_eq!(store.head().await, Ok(dewdrop::Position::START));
    }
}
