//! Reads the kinds of value that several flags have.

use std::{
    env,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use clap::{builder::RangedI64ValueParser, value_parser};
use towline_protocol::{parse_duration, session::MAX_SLOTS};
use url::Url;

pub(super) fn slots() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=i64::from(MAX_SLOTS))
}

/// No shell has expanded the `~` in a file or a variable, and a folder of that name is a trap for whoever deletes it.
pub(super) fn path(text: &str) -> Result<PathBuf, &'static str> {
    match Path::new(text).strip_prefix("~") {
        Ok(below_home) => Ok(env::home_dir().ok_or("this user has no home")?.join(below_home)),
        Err(_) if text.is_empty() => Err("it is empty"),
        Err(_) => Ok(text.into()),
    }
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "an address is an IP address and a port, such as 127.0.0.1:7420")
}

/// Up to a day.
pub(super) fn seconds(least: i64) -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(least..=86_400)
}

pub(super) fn whole_seconds(duration: &str) -> Result<u32, String> {
    parse_duration(duration).map(|duration| duration.as_secs().try_into().unwrap_or(u32::MAX))
}

pub(super) fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("it needs a name, `=` and a value")?;
    Ok((name.to_owned(), value.to_owned()))
}

pub(super) fn http_url(text: &str) -> Result<Url, String> {
    let text = text.strip_prefix("ws").map_or_else(|| text.to_owned(), |rest| format!("http{rest}"));
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "an address looks like http://127.0.0.1:7420 or https://ci.example.com".to_owned())
}

/// An address as it is, and a folder by its whole path.
pub(super) fn address_or_folder(text: &str) -> Result<String, String> {
    let is_address = text.split_once(':').is_some_and(|(start, _)| !start.contains('/'));
    if is_address {
        return Ok(text.to_owned());
    }
    let folder = std::path::absolute(path(text)?).map_err(|error| error.to_string())?;
    folder.into_os_string().into_string().map_err(|_| "its path is not UTF-8".to_owned())
}
