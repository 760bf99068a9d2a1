//! The addresses that git is given: HTTP, SSH, git's own protocol, and local paths.

use std::fmt;

use url::{Position, Url};

const MAX_BYTES: usize = 2_000;
const LEADS_OUT: &str = "a relative address leads out of its host";

/// Never an option or a remote helper's command, and without a password.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    text: String,
    /// `None` for a local path. The short form of SSH is spelled out here.
    url: Option<Url>,
}

impl Address {
    /// An error never quotes the address, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let forms = "it is written like https://host/owner/name.git, git@host:owner/name.git or /an/absolute/path";
        if text.len() > MAX_BYTES || text.contains(char::is_control) || text.starts_with('-') {
            return Err(format!("this is no git address: {forms}"));
        }
        if text.starts_with('/') || text.starts_with("file:///") {
            return Ok(Self { text: text.to_owned(), url: None });
        }
        let spelled_out = match text.split_once(':') {
            Some((_, rest)) if rest.starts_with("//") => text.to_owned(),
            Some((host, path)) if !host.contains('/') && !path.starts_with(':') => {
                format!("ssh://{host}/{}", path.trim_start_matches('/'))
            }
            _ => String::new(),
        };
        let url = Url::parse(&spelled_out)
            .ok()
            .filter(|url| ["http", "https", "ssh", "git"].contains(&url.scheme()))
            // Git is given the others as they are written, and takes any other spelling for a remote helper's name.
            .filter(|url| url.scheme().starts_with("http") || spelled_out.starts_with(url.scheme()))
            .filter(|url| url.host_str().is_some_and(|host| !host.starts_with('-')))
            .ok_or_else(|| format!("this is no git address: {forms}"))?;
        if url.password().is_some() {
            return Err("a git address cannot hold a password".to_owned());
        }
        // Git is given HTTP addresses as they were read here, so that the two cannot disagree on the host.
        let text = if url.scheme().starts_with("http") { url.to_string() } else { text.to_owned() };
        Ok(Self { text, url: Some(url) })
    }

    /// A submodule's address, which may be relative to this one.
    pub fn join(&self, other: &str) -> Result<Self, String> {
        if !other.starts_with("./") && !other.starts_with("../") {
            let other = Self::parse(other)?;
            // As on GitHub, an SSH address on the host that has the token is read over HTTP.
            return match (self.http_origin(), &other.url) {
                (Some(origin), Some(url)) if url.scheme() == "ssh" && other.host() == self.host() => {
                    Self::parse(&format!("{origin}{}", url.path()))
                }
                _ => Ok(other),
            };
        }
        let (mut base, mut rest, mut separator) = (self.text.trim_end_matches('/'), other, "/");
        while let Some((step @ ("." | ".."), below)) = rest.split_once('/') {
            if step == ".." {
                let cut = base.rfind(['/', ':']).filter(|&cut| !base[..cut].ends_with('/') && separator == "/");
                let cut = cut.ok_or(LEADS_OUT)?;
                (base, separator) = (&base[..cut], &base[cut..=cut]);
            }
            rest = below;
        }
        // What was cut off may have been the scheme's or the port's, and what is added may be read as a host.
        let joined = Self::parse(&format!("{base}{separator}{rest}"))?;
        if joined.server() == self.server() { Ok(joined) } else { Err(LEADS_OUT.to_owned()) }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn is_local(&self) -> bool {
        self.url.is_none()
    }

    /// For one that is local.
    pub fn as_path(&self) -> Option<&std::path::Path> {
        self.is_local().then(|| self.text.trim_start_matches("file://").as_ref())
    }

    pub fn host(&self) -> Option<&str> {
        self.url.as_ref()?.host_str()
    }

    /// The scheme, the host and the port, for HTTP.
    pub fn http_origin(&self) -> Option<String> {
        self.url.as_ref().filter(|url| url.scheme().starts_with("http")).map(|url| url.origin().ascii_serialization())
    }

    /// On its host, without `.git`: `owner/name`.
    pub fn path(&self) -> Option<&str> {
        let path = self.url.as_ref()?.path().trim_matches('/');
        Some(path.strip_suffix(".git").unwrap_or(path))
    }

    /// However the end of its path is written, and whoever logs in.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let place = |it: &Self| {
            let path = it.path().unwrap_or(it.text.trim_start_matches("file://")).trim_end_matches('/');
            let path = path.trim_end_matches(".git").trim_end_matches('/');
            let path = if it.is_local() { path.to_owned() } else { path.to_lowercase() };
            (it.host().map(str::to_lowercase), it.url.as_ref().and_then(Url::port), path)
        };
        place(self) == place(other)
    }

    /// All that stands before the path.
    fn server(&self) -> Option<&str> {
        self.url.as_ref().map(|url| &url[..Position::BeforePath])
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_git_clones_without_running_a_command_is_an_address() {
        for text in ["https://a.test/o/n.git", "git@a.test:o/n.git", "ssh://git@a.test:2222/o/n", "git://a.test/o/n/"] {
            let address = Address::parse(text).unwrap();
            assert_eq!((address.host(), address.path()), (Some("a.test"), Some("o/n")), "{text}");
        }
        for text in ["", "-uevil", "ext::sh -c x", "fd::3", "ssh://-oProxyCommand=x/a", "ftp://a/b", "a/b", "/a\nb"] {
            assert!(Address::parse(text).is_err(), "{text}");
        }
        assert!(Address::parse("sSh://git@[::1]:22/o/n").is_err() && Address::parse(" git://a.test/n").is_err());
        assert!(!Address::parse("https://me:hunter2@a.test/n").unwrap_err().contains("hunter2"));
    }

    #[test]
    fn a_submodule_is_found_from_its_parent() {
        let join = |base, other| Address::parse(base).unwrap().join(other).map(|address| address.text);
        assert_eq!(join("https://a.test/o/n.git", "../m.git").unwrap(), "https://a.test/o/m.git");
        assert_eq!(join("https://a.test/o/n", "git@a.test:p/m.git").unwrap(), "https://a.test/p/m.git");
        assert_eq!(join("https://a.test/o/n", "git@b.test:p/m.git").unwrap(), "git@b.test:p/m.git");
        assert_eq!(join("git@a.test:o/n", "../../p/m").unwrap(), "git@a.test:p/m");
        assert_eq!(join("/srv/n/", "./m").unwrap(), "/srv/n/m");
        assert!(join("https://a.test/n", "../../b.test/m").is_err());
        for (base, other) in [
            ("file:///", "../a"),
            ("https://a.test:8443/n", "../../9000/m"),
            ("https://a.test:8443/n", "../../@b.test/m"),
            ("ssh://git@a.test:22/n", "../../@b.test/m"),
        ] {
            assert_eq!(join(base, other), Err(LEADS_OUT.to_owned()), "{base} and {other}");
        }
    }
}
