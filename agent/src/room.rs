//! Keeps the agent from taking jobs while a disk of its own is full, and frees what it can fetch again.

use std::{path::Path, time::Duration};

use rustix::fs::{StatVfsMountFlags, statvfs};
use towline_protocol::human_size;

use crate::Shared;

const INTERVAL: Duration = Duration::from_secs(2);
/// Or a twentieth of a small disk.
const MIN_FREE_BYTES: u64 = 100 << 20;
const MIN_FREE_FILES: u64 = 20;
/// What a failed set-up has written is deleted, so the disk looks well at once. Meanwhile another agent takes the job.
const REST: Duration = Duration::from_secs(15);
/// Also in the words of git and of the engine, which have no codes.
const SHORTAGES: [&str; 4] =
    ["no space left on device", "out of diskspace", "disk quota exceeded", "unable to write file"];

/// Why a job could not run now.
pub(crate) fn problem(shared: &Shared) -> Option<String> {
    [&*shared.data.root, shared.sandboxes.work_folder()].into_iter().find_map(problem_of).or_else(|| {
        let ran_short = shared.roster.read(|state| state.ran_short_at).is_some_and(|at| at.elapsed() < REST);
        ran_short.then(|| "its disk had no room to set the last job up".to_owned())
    })
}

/// Tells whether a set-up has failed for lack of room. The agent then takes no jobs for a while.
pub(crate) fn has_run_short(shared: &Shared, error: &str) -> bool {
    let is_shortage = SHORTAGES.iter().any(|words| error.to_lowercase().contains(words));
    if is_shortage {
        shared.roster.note_shortage();
        shared.roster.set_problem(problem(shared));
    }
    is_shortage
}

/// Runs for ever.
pub(crate) async fn keep(shared: &Shared) {
    loop {
        shared.roster.set_problem(problem(shared));
        if shared.roster.read(|state| state.problem.is_some()) {
            free(shared).await;
            shared.roster.set_problem(problem(shared));
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// What is cheapest to get again goes first.
async fn free(shared: &Shared) {
    shared.copies.clear().await;
    // A job reads its mirror without a lock, and may be about to start its container.
    let may_go_on = || shared.roster.read(|state| state.active.is_empty()) && problem(shared).is_some();
    if may_go_on() {
        shared.mirrors.clear().await;
    }
    if may_go_on() {
        shared.sandboxes.remove_pulled_images().await;
    }
}

fn problem_of(folder: &Path) -> Option<String> {
    let disk = statvfs(folder).ok()?;
    let (free, size) = (disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize));
    let fault = if disk.f_flag.contains(StatVfsMountFlags::RDONLY) {
        "is read-only".to_owned()
    } else if free < MIN_FREE_BYTES.min(size / 20) {
        format!("is full, with {} free", human_size(free))
    } else if disk.f_files > 0 && disk.f_favail < MIN_FREE_FILES {
        "is full: it has no room for more files".to_owned()
    } else {
        return None;
    };
    Some(format!("the disk of {} {fault}", folder.display()))
}
