//! Turns the parameters that psql, sqlx, Prisma and hosting providers write, and libpq's variables,
//! into one set of keywords. One that bears on security is honoured or refused, never ignored.

use super::url::Keywords;

/// Other programs' names for a keyword.
const ALIASES: [(&str, &str); 9] = [
    ("connection_limit", "pool_size"),
    ("keepalives_count", "keepalives_retries"),
    ("requiressl", "ssl"),
    ("socket_timeout", "timeout"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
];

/// These tune another driver, or label the URL. Ours always speaks UTF-8, and never compresses.
const WITHOUT_EFFECT: [&str; 9] = [
    "client_encoding",
    "gsslib",
    "krbsrvname",
    "pool_timeout",
    "sslcompression",
    "statement-cache-capacity",
    "statement_cache_size",
    "supa",
    "workaround",
];

/// The variables that fill in what a URL leaves out.
const VARIABLES: [(&str, &str); 23] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("ssl", "PGREQUIRESSL"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
];

/// Checks that the driver cannot make, each with the values that ask for none.
const CANNOT_CHECK: [(&str, &[&str]); 6] = [
    ("gssencmode", &["disable", "prefer"]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("sslcertmode", &["allow"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
];

/// Adds one of the URL's parameters, under its keyword.
pub(super) fn insert(values: &mut Keywords, key: &str, value: String) {
    let setting = key.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']'));
    if setting.is_none() && key != "options" {
        let alias = ALIASES.iter().find(|(alias, _)| *alias == key);
        values.insert(alias.map_or(key, |(_, keyword)| keyword).to_owned(), value);
        return;
    }
    // sqlx writes a server's setting as `options[name]=value`.
    let escaped = || value.replace('\\', "\\\\").replace(' ', "\\ ");
    let option = setting.map_or_else(|| value.clone(), |name| format!("-c {name}={}", escaped()));
    let options = values.entry("options".to_owned()).or_default();
    options.extend([if options.is_empty() { "" } else { " " }, &option]);
}

/// Adds the variables' values, and leaves only keywords that Dewdrop or the driver takes.
pub(super) fn complete(values: &mut Keywords) -> Result<(), String> {
    // As in libpq, `ssl=true` in the URL wins over `PGSSLMODE`, and that over `PGREQUIRESSL`.
    let mut asks_for_tls = take_flag(values, "ssl")?;
    for (key, variable) in VARIABLES {
        if let Ok(value) = std::env::var(variable) {
            values.entry(key.to_owned()).or_insert(value);
        }
    }
    add_client_certificate(values);
    values.retain(|key, value| !value.is_empty() && !WITHOUT_EFFECT.contains(&key.as_str()));
    if take_flag(values, "ssl")? == Some(true) && !values.contains_key("sslmode") {
        asks_for_tls = asks_for_tls.or(Some(true));
    }
    settle_mode(values, asks_for_tls)?;
    for (key, harmless) in CANNOT_CHECK {
        if values.remove(key).is_some_and(|value| !harmless.contains(&value.as_str())) {
            let variable = VARIABLES.iter().find(|(keyword, _)| *keyword == key);
            let variable = variable.map_or("", |(_, variable)| variable);
            return Err(format!(
                "Dewdrop cannot honour `{key}`; take it out of the URL and unset {variable}, and \
                 use `sslmode=verify-full` to know the server"
            ));
        }
    }
    if let Some(target) = values.get_mut("target_session_attrs") {
        // The driver has fewer words for these.
        match target.as_str() {
            "primary" => "read-write".clone_into(target),
            "standby" => "read-only".clone_into(target),
            "prefer-standby" => "any".clone_into(target),
            _ => {}
        }
    }
    if std::env::var_os("PGSERVICE").is_some_and(|service| !service.is_empty()) {
        tracing::warn!(
            "PGSERVICE is set, but service files are not read; put its settings in the URL"
        );
    }
    Ok(())
}

/// libpq goes without a certificate whose file is missing, and deployments name one to that end.
fn add_client_certificate(values: &mut Keywords) {
    let existing =
        |variable| std::env::var(variable).ok().filter(|file| std::path::Path::new(file).exists());
    if let Some(certificate) = existing("PGSSLCERT") {
        values.entry("sslcert".to_owned()).or_insert(certificate);
    }
    if let Some(key) = existing("PGSSLKEY").filter(|_| values.contains_key("sslcert")) {
        values.entry("sslkey".to_owned()).or_insert(key);
    }
}

/// Gives `sslmode` the strongest of what it, `ssl` and Prisma's `sslaccept` ask for.
fn settle_mode(values: &mut Keywords, asks_for_tls: Option<bool>) -> Result<(), String> {
    let is_strict = match values.remove("sslaccept").as_deref() {
        None | Some("accept_invalid_certs") => false,
        Some("strict") => true,
        Some(_) => return Err("`sslaccept` is strict or accept_invalid_certs".to_owned()),
    };
    let given = values.remove("sslmode").map(|mode| mode.to_ascii_lowercase());
    let has_system_roots = values.get("sslrootcert").is_some_and(|root| root == "system");
    let mode = match (given.as_deref(), asks_for_tls) {
        (
            None | Some("disable" | "allow" | "prefer" | "require" | "no-verify" | "verify-ca"),
            _,
        ) if is_strict => {
            values.entry("sslrootcert".to_owned()).or_insert_with(|| "system".to_owned());
            "verify-full"
        }
        (None, _) if has_system_roots => "verify-full",
        (Some("no-verify"), _) | (None | Some("disable" | "allow" | "prefer"), Some(true)) => {
            "require"
        }
        (None, Some(false)) => "disable",
        (Some(mode), _) => mode,
        (None, None) => "prefer",
    };
    values.insert("sslmode".to_owned(), mode.to_owned());
    Ok(())
}

pub(super) fn take_flag(values: &mut Keywords, key: &str) -> Result<Option<bool>, String> {
    match values.remove(key).map(|text| text.to_ascii_lowercase()).as_deref() {
        None | Some("") => Ok(None),
        Some("true" | "1" | "on" | "yes" | "require") => Ok(Some(true)),
        Some("false" | "0" | "off" | "no") => Ok(Some(false)),
        Some(_) => Err(format!("`{key}` is true or false")),
    }
}
