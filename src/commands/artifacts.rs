//! `artifacts` and `download`.

use std::{
    fs,
    io::{Seek, Write},
    path::Path,
};

use anyhow::{Context, ensure};
use reqwest::Method;
use towline_archive::Summing;
use towline_protocol::{
    api::Page,
    archive::{Archive, Artifact, check_artifact_name, is_own_artifact},
    human_size,
};

use super::runs::find_run;
use crate::{
    arguments::{DownloadArgs, ShowArgs},
    client::Client,
    failure::Failure,
    terminal,
};

const NONE: &str = "the run has no artifacts";

pub(super) async fn list(ShowArgs { run, json, connection }: ShowArgs) -> Result<(), Failure> {
    let artifacts = of_run(&Client::connect(&connection)?, run.as_deref()).await?;
    terminal::listing(&artifacts, json, terminal::artifacts, NONE)
}

pub(super) async fn download(DownloadArgs { run, name, to, connection }: DownloadArgs) -> Result<(), Failure> {
    let client = Client::connect(&connection)?;
    let mut artifacts = of_run(&client, run.as_deref()).await?.items;
    artifacts.retain(|it| name.as_ref().map_or(!is_own_artifact(&it.archive.name), |name| *name == it.archive.name));
    if artifacts.is_empty() {
        return Err(Failure::Usage(
            name.map_or_else(|| NONE.to_owned(), |name| format!("the run has no artifact {name}")),
        ));
    }
    for Artifact { archive, .. } in artifacts {
        check_artifact_name(&archive.name).map_err(Failure::Usage)?;
        let folder = if name.is_some() { to.clone() } else { to.join(&archive.name) };
        let response = client.download(&["artifacts", &archive.id.to_string()]).await?;
        let placed = place(response, &archive, &to, &folder).await;
        placed.with_context(|| format!("cannot download {}", archive.name)).map_err(Failure::Internal)?;
        terminal::print(format!(
            "{} ({}) is in {}",
            archive.name,
            human_size(archive.checksum.size),
            folder.display()
        ))?;
    }
    Ok(())
}

async fn of_run(client: &Client, run: Option<&str>) -> Result<Page<Artifact>, Failure> {
    let id = find_run(client, run).await?.id.to_string();
    Ok(client.call(Method::GET, &["runs", &id, "artifacts"], None::<&()>).await?)
}

/// It waits in `scratch`, and not in a temporary folder that may be held in memory.
async fn place(
    mut response: reqwest::Response,
    archive: &Archive,
    scratch: &Path,
    folder: &Path,
) -> anyhow::Result<()> {
    fs::create_dir_all(scratch)?;
    let mut file = tempfile::tempfile_in(scratch)?;
    let mut sum = Summing::new(&mut file);
    while let Some(chunk) = response.chunk().await? {
        sum.write_all(&chunk)?;
    }
    ensure!(sum.checksum() == archive.checksum, "it is damaged: it does not match its checksum");
    file.rewind()?;
    Ok(towline_archive::unpack(file, folder)?)
}
