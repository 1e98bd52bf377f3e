//! Reads a URL into the driver's settings. No error repeats a value, since it may be part of a
//! password.

use std::collections::BTreeMap;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::parameters;
use super::tls::TlsOptions;
use crate::error::{Error, postgres_text};

pub(super) const DEFAULT_SCHEMA: &str = "dewdrop";
const DEFAULT_POOL_SIZE: usize = 8;
/// For one store among many, as a tenant's is.
const SMALL_POOL_SIZE: usize = 3;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// PostgreSQL would cut a longer name short, so two could meet.
const SCHEMA_BYTES: usize = 63;

const MOST_SERVERS: usize = 32;

/// A URL's parts under libpq's keywords.
pub(super) type Keywords = BTreeMap<String, String>;

pub(super) struct Options {
    /// All but the schema.
    pub database: Keywords,
    pub servers: Vec<Config>,
    pub tls: TlsOptions,
    pub schema: String,
    pub pool_size: usize,
    /// Whether a pooler is in between, if the URL says.
    pub is_pooled: Option<bool>,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    /// The servers, for errors.
    pub place: String,
}

pub(super) fn parse(location: &str, is_one_of_many: bool) -> Result<Options, Error> {
    let mut values = split(location)?;
    parameters::complete(&mut values).map_err(|problem| wrong(&problem))?;
    let schema = values.remove("schema").unwrap_or_else(|| DEFAULT_SCHEMA.to_owned());
    if schema.len() > SCHEMA_BYTES
        || !schema.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-'))
    {
        return Err(wrong(&format!(
            "`schema` takes up to {SCHEMA_BYTES} bytes of letters, digits, `_` and `-`"
        )));
    }
    if values.get("dbname").is_some_and(|name| name.len() > SCHEMA_BYTES) {
        return Err(wrong(&format!("a database's name has up to {SCHEMA_BYTES} bytes")));
    }
    let database = values.clone();
    let is_pooled =
        parameters::take_flag(&mut values, "pgbouncer").map_err(|problem| wrong(&problem))?;
    let mut number = |key: &str| {
        let parsed = values.remove(key).map(|text| text.parse::<u16>());
        let parsed = parsed.transpose().map(|number| number.filter(|&number| number > 0));
        parsed.map_err(|_| wrong(&format!("`{key}` takes a number up to 65535")))
    };
    let seconds = |seconds: u16| Duration::from_secs(seconds.into());
    let usual_size = if is_one_of_many { SMALL_POOL_SIZE } else { DEFAULT_POOL_SIZE };
    let pool_size = number("pool_size")?.map_or(usual_size, usize::from);
    let timeout = number("timeout")?.map_or(DEFAULT_TIMEOUT, seconds);
    let connect_timeout = number("connect_timeout")?.map_or(DEFAULT_CONNECT_TIMEOUT, seconds);
    let mut tls = TlsOptions::take(&mut values).map_err(|problem| wrong(&problem))?;
    let servers = configure(values, connect_timeout)?;
    let mut names = Vec::new();
    let mut is_local = true;
    for server in &servers {
        let port = server.get_ports().first().unwrap_or(&5432);
        is_local &= server.get_hostaddrs().is_empty();
        names.extend(server.get_hosts().iter().map(|host| match host {
            Host::Tcp(name) => {
                is_local = false;
                format!("{name}:{port}")
            }
            #[cfg(unix)]
            Host::Unix(folder) => format!("{}:{port}", folder.display()),
        }));
    }
    if is_local {
        tls.disable();
    }
    Ok(Options {
        database,
        servers,
        tls,
        schema,
        pool_size,
        is_pooled,
        timeout,
        connect_timeout,
        place: format!("PostgreSQL at {}", names.join(", ")),
    })
}

/// As in libpq, a parameter wins over the part before it.
fn split(location: &str) -> Result<Keywords, Error> {
    let decode = |text: &str| {
        let text = percent_decode_str(text).decode_utf8().ok().filter(|text| !text.contains('\0'));
        text.map(String::from).ok_or_else(|| wrong("a `%` escape is not UTF-8 text"))
    };
    // A `?` that is followed by `name=` starts the parameters, even with no `/` before it.
    let starts_query = |&(at, _): &(usize, &str)| {
        location[at + 1..].trim_start_matches(is_in_keyword).starts_with('=')
    };
    let query_start =
        location.match_indices('?').find(starts_query).map_or(location.len(), |(at, _)| at);
    let authority_end = location[..query_start].find('/').unwrap_or(query_start);
    let (credentials, rest) = location[..authority_end]
        .find('@')
        .map_or(("", location), |at| (&location[..at], &location[at + 1..]));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    if rest.contains('@') {
        return Err(wrong("write `@` and `/` in a password as `%40` and `%2F`"));
    }
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let mut hosts = Vec::new();
    let mut ports = Vec::new();
    for server in servers.split(',') {
        let (host, port) =
            server.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((server, ""));
        hosts.push(host.trim_matches(['[', ']']));
        ports.push(port);
    }
    let hosts = hosts.join(",");
    let ports = ports.join(",");
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let mut values = BTreeMap::new();
    for (key, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        values.insert(key.to_owned(), decode(value)?);
    }
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let malformed = || wrong("each parameter is written `name=value`");
        let (key, value) = pair.split_once('=').ok_or_else(malformed)?;
        let key = decode(key)?;
        if key.is_empty() || !key.chars().all(is_in_keyword) {
            return Err(malformed());
        }
        parameters::insert(&mut values, &key, decode(value)?);
    }
    Ok(values)
}

fn is_in_keyword(c: char) -> bool {
    c.is_ascii_alphabetic() || matches!(c, '_' | '-' | '[' | ']' | '.')
}

/// The driver's settings for each server.
fn configure(
    mut values: BTreeMap<String, String>,
    connect_timeout: Duration,
) -> Result<Vec<Config>, Error> {
    let sockets = if cfg!(unix) { "/var/run/postgresql,/tmp" } else { "localhost" };
    let fallback_host = values.get("hostaddr").map_or(sockets, String::as_str).to_owned();
    values.entry("host".to_owned()).or_insert(fallback_host);
    let fallback_name =
        values.remove("fallback_application_name").unwrap_or_else(|| "dewdrop".to_owned());
    values.entry("application_name".to_owned()).or_insert(fallback_name);
    values.entry("keepalives_idle".to_owned()).or_insert_with(|| "30".to_owned());
    let count = values.get("host").map_or(1, |hosts| hosts.split(',').count());
    if count > MOST_SERVERS {
        return Err(wrong(&format!("it names at most {MOST_SERVERS} servers")));
    }
    let server = |index| {
        let mut pairs = String::new();
        for (key, value) in &values {
            let parts: Vec<_> = value.split(',').collect();
            let value = match key.as_str() {
                "host" | "hostaddr" | "port" if parts.len() == count => parts[index],
                "hostaddr" | "port" if parts.len() > 1 || key != "port" => {
                    return Err(wrong(&format!("it needs as many of `{key}` as of `host`")));
                }
                _ => value.as_str(),
            };
            pairs += &format!("{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"));
        }
        let mut config: Config = pairs.parse().map_err(|error| wrong(&postgres_text(&error)))?;
        // Half of the server's share, so that an address which drops packets leaves time for another.
        config.connect_timeout(connect_timeout / (2 * count as u32));
        Ok(config)
    };
    (0..count).map(server).collect()
}

fn wrong(problem: &str) -> Error {
    Error::configuration(format!("the PostgreSQL URL is wrong: {problem}"))
}
