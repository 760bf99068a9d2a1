//! `persist-credentials`: lets the job's own git reach a checkout's repository, with a credential that the job has.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use sha2::{Digest, Sha256};
use towline_protocol::source::{CheckoutRequest, TOKEN_USER};

use super::Turn;

impl Turn<'_, '_> {
    /// As the action does it, since other actions look for it there: up to its version 5 in the checkout's own
    /// settings, and later in a file outside the workspace, which no artifact takes along.
    pub(super) fn persist_credentials(
        &mut self,
        request: &CheckoutRequest,
        url: &str,
        top: &Path,
        version: u32,
    ) -> io::Result<()> {
        let token = request.token.as_ref().map_or_else(|| self.fact("token"), |token| token.expose().to_owned());
        let mut settings = if let Some(ssh) = &request.ssh {
            let (key, hosts) = (self.private_file(&ssh.key_file())?, self.private_file(&ssh.known_hosts)?);
            format!("[core]\n\tsshCommand = {}\n", quoted(&ssh.command(&key, &hosts)))
        } else if let Some(origin) = http_origin(url).filter(|_| !token.is_empty()) {
            let basic = BASE64_STANDARD.encode(format!("{TOKEN_USER}:{token}"));
            self.job.output.add_mask(&basic);
            format!("[http {}]\n\textraheader = AUTHORIZATION: Basic {basic}\n", quoted(&format!("{origin}/")))
        } else {
            return Ok(());
        };
        if version > 5 {
            // Always the same for one checkout, since git would send the header of each.
            let name = hex::encode(&Sha256::digest(top.as_os_str().as_encoded_bytes())[..8]);
            let file = self.job.state.workspace.temp.join(format!("git-credentials-{name}.config"));
            fs::rename(self.private_file(&settings)?, &file)?;
            settings = format!("[include]\n\tpath = {}\n", quoted(&file.to_string_lossy()));
        }
        let config = top.join(".git/config");
        if fs::read_to_string(&config)?.contains(&settings) {
            return Ok(());
        }
        File::options().append(true).open(config)?.write_all(settings.as_bytes())
    }

    fn private_file(&mut self, content: &str) -> io::Result<PathBuf> {
        let path = self.job.state.next_file().with_extension("credential");
        File::options().write(true).create_new(true).mode(0o600).open(&path)?.write_all(content.as_bytes())?;
        Ok(path)
    }
}

fn http_origin(url: &str) -> Option<String> {
    let (scheme, rest) = url.split_once("://").filter(|(scheme, _)| scheme.starts_with("http"))?;
    Some(format!("{scheme}://{}", rest.split('/').next()?.rsplit('@').next()?))
}

/// As git's configuration reads it.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}
