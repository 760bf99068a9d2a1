//! Downloads Node from its site, or from a mirror or a folder in that layout.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, ensure};
use flate2::bufread::GzDecoder;
use reqwest::Client;
use serde::Deserialize;
use towline_archive::Summing;
use towline_protocol::uses::node_architecture;

use crate::is_loopback;

const MAX_LIST_BYTES: u64 = 16 << 20;
const MAX_NODE_BYTES: u64 = 1 << 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_STALL: Duration = Duration::from_secs(60);

enum Site<'a> {
    Http(Client, &'a str),
    Folder(&'a Path),
}

#[derive(Deserialize)]
struct Release {
    version: String,
}

/// Writes the program of the newest release to `target`, once its archive has matched its checksum.
pub(super) async fn download(base: &str, major: u32, target: &Path) -> anyhow::Result<()> {
    let site = Site::new(base)?;
    let (folder, checksums) = site.newest(major).await?;
    let (start, end) = (format!("node-v{major}."), format!("-linux-{}.tar.gz", node_architecture()));
    let (sha256, name) = checksums
        .lines()
        .filter_map(|line| line.split_once(' ').map(|(sha256, name)| (sha256, name.trim().trim_start_matches('*'))))
        .find(|(_, name)| name.starts_with(&start) && name.ends_with(&end) && !name.contains('/'))
        .with_context(|| format!("{folder}/SHASUMS256.txt names no {start}*{end}"))?;

    let archive = target.with_extension("tar.gz");
    let mut sum = Summing::new(File::create(&archive)?);
    site.get(&format!("{folder}/{name}"), &mut sum, MAX_NODE_BYTES).await?;
    ensure!(sum.checksum().sha256.eq_ignore_ascii_case(sha256), "{name} does not match its checksum");
    let target = target.to_owned();
    let extracted = tokio::task::spawn_blocking(move || extract(&archive, &target).and(fs::remove_file(archive)));
    extracted.await?.with_context(|| format!("{name} cannot be unpacked"))
}

impl<'a> Site<'a> {
    fn new(base: &'a str) -> anyhow::Result<Self> {
        let Some(url) = url::Url::parse(base).ok().filter(|url| url.scheme().starts_with("http")) else {
            return Ok(Self::Folder(Path::new(base.trim_start_matches("file://"))));
        };
        let client = Client::builder().connect_timeout(CONNECT_TIMEOUT).read_timeout(MAX_STALL);
        let client = if is_loopback(&url) { client.no_proxy() } else { client };
        Ok(Self::Http(client.build().or_else(|_| Client::builder().tls_certs_only([]).build())?, base))
    }

    /// The release's folder, and the text of its checksums.
    async fn newest(&self, major: u32) -> anyhow::Result<(String, String)> {
        let latest = format!("latest-v{major}.x");
        let error = match self.text(&format!("{latest}/SHASUMS256.txt")).await {
            Ok(checksums) => return Ok((latest, checksums)),
            Err(error) if error.downcast_ref::<reqwest::Error>().is_some_and(|it| it.status().is_none()) => {
                return Err(error);
            }
            Err(error) => error,
        };
        // A mirror may have only the folders of the releases themselves. The newest comes first.
        let releases: Vec<Release> = serde_json::from_str(&self.text("index.json").await.map_err(|_| error)?)?;
        let is_it = |it: &Release| it.version.starts_with(&format!("v{major}.")) && !it.version.contains('/');
        let Release { version } =
            releases.into_iter().find(is_it).with_context(|| format!("it has no Node {major}"))?;
        Ok((version.clone(), self.text(&format!("{version}/SHASUMS256.txt")).await?))
    }

    async fn text(&self, path: &str) -> anyhow::Result<String> {
        let mut bytes = Vec::new();
        self.get(path, &mut bytes, MAX_LIST_BYTES).await?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    async fn get(&self, path: &str, sink: &mut impl Write, max_bytes: u64) -> anyhow::Result<()> {
        let copy = async {
            let mut length = 0;
            match self {
                Self::Folder(base) => length = io::copy(&mut File::open(base.join(path))?.take(max_bytes + 1), sink)?,
                Self::Http(client, base) => {
                    let response = client.get(format!("{base}/{path}")).send().await;
                    let mut response =
                        response.and_then(reqwest::Response::error_for_status).map_err(reqwest::Error::without_url)?;
                    while let Some(chunk) = response.chunk().await?.filter(|_| length <= max_bytes) {
                        length += chunk.len() as u64;
                        sink.write_all(&chunk)?;
                    }
                }
            }
            ensure!(length <= max_bytes, "it is larger than {max_bytes} bytes");
            Ok(())
        };
        copy.await.with_context(|| path.to_owned())
    }
}

fn extract(archive: &Path, target: &Path) -> io::Result<()> {
    for entry in tar::Archive::new(GzDecoder::new(BufReader::new(File::open(archive)?))).entries()? {
        let entry = entry?;
        if entry.header().entry_type().is_file() && entry.path()?.ends_with("bin/node") {
            return io::copy(&mut entry.take(MAX_NODE_BYTES), &mut File::create(target)?).map(drop);
        }
    }
    Err(io::Error::other("it has no bin/node"))
}
