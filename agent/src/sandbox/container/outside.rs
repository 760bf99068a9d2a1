//! Where the engine sees a folder of an agent that is itself in one of that engine's containers.

use std::path::{Path, PathBuf};

use anyhow::Context;
use bollard::{Docker, errors::Error};

use super::engine::explain;

pub(super) async fn path_of(docker: &Docker, folder: &Path) -> anyhow::Result<PathBuf> {
    let mounts = std::fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    let Some(id) = own_container(&mounts) else { return Ok(folder.to_owned()) };
    let mounts = match docker.inspect_container(id, None).await {
        Ok(container) => container.mounts.unwrap_or_default(),
        // It is another engine's, and this one runs beside the agent.
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => return Ok(folder.to_owned()),
        Err(error) => return Err(explain(error)),
    };
    let holders =
        mounts.into_iter().filter_map(|mount| Some((folder.strip_prefix(mount.destination?).ok()?, mount.source?)));
    let (below, source) = holders.min_by_key(|(below, _)| below.as_os_str().len()).with_context(|| {
        format!(
            "the agent is in a container, and `{}` is on no volume, so no job's container can share it",
            folder.display()
        )
    })?;
    Ok(Path::new(&source).join(below))
}

/// Docker mounts each container's `/etc/hostname` from a folder that is named after it.
fn own_container(mounts: &str) -> Option<&str> {
    let source = mounts.lines().find_map(|line| {
        let mut fields = line.split(' ').skip(3);
        fields.next().filter(|_| fields.next() == Some("/etc/hostname"))
    });
    source?.rsplit('/').nth(1).filter(|id| id.len() == 64)
}
