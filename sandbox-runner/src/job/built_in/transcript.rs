//! A coding agent's session, which is kept in the blob store so that any agent can go on with it.

use std::path::Path;

use towline_archive::{FAST, unpack};
use towline_protocol::{archive::NewArchive, runner::Fetched, task::EarlierSession};
use walkdir::WalkDir;

use super::{
    Setback, Turn,
    transfer::{GoOn, Packing},
};

impl Turn<'_, '_> {
    pub(in crate::job) fn restore_transcript(
        &mut self,
        session: &EarlierSession,
        folder: &Path,
    ) -> Result<(), Setback> {
        let fault = match self.receive(&session.transcript, false, |file| unpack(file, folder))? {
            Ok(Fetched::Whole) => return Ok(()),
            Ok(Fetched::Gone) => "has been deleted with its run".to_owned(),
            Ok(Fetched::Damaged) => "does not match its checksum".to_owned(),
            Err(error) => format!("cannot be unpacked: {error}"),
        };
        Err(format!("the transcript of the session {} {fault}", session.id).into())
    }

    /// With those of its subagents. The work is done by now, so a failure is only a warning.
    pub(in crate::job) fn save_transcript(&mut self, id: &str, folder: &Path) -> Result<(), Setback> {
        let pack = |packer: &mut Packing<'_, '_>, go_on: GoOn<'_>| {
            let files =
                [format!("{id}.jsonl"), id.to_owned()].into_iter().flat_map(|name| WalkDir::new(folder.join(name)));
            files.flatten().filter(|entry| entry.file_type().is_file()).try_for_each(|entry| {
                go_on().and(packer.add(entry.path(), entry.path().strip_prefix(folder).unwrap_or(entry.path()), false))
            })
        };
        let describe = |checksum| NewArchive { transcript: true, ..NewArchive::artifact(id.to_owned(), checksum) };
        self.send(FAST, pack, describe)
            .map(drop)
            .or_else(|setback| self.put_up_with(setback, "The session is not kept"))
    }
}
