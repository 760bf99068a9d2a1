//! Carries out what the cache service asks for, on Towline's own caches.

use std::fs::{self, File};

use serde::de::DeserializeOwned;
use towline_protocol::{
    archive::Archive,
    runner::{Errand, Fetched, Transfer, archive_file},
};

use crate::{cache_service::Call, job::Job, supervisor::Watch};

impl Job<'_> {
    /// `watch` is that of the process that is running. Whoever has called may have gone by the time of the answer.
    pub(in crate::job) fn serve_cache(&mut self, call: Call, watch: &Watch) {
        let file = self.execution.root.join(archive_file(self.errands + 1));
        match call {
            Call::Find(query, reply) => _ = reply.send(self.transfer(Transfer::FindCache(query), watch)),
            Call::FindOwn(query, reply) => _ = reply.send(self.transfer(Transfer::FindOwnCache(query), watch)),
            Call::Fetch(archive, reply) => {
                let fetched = self.fetch_cache(archive, watch);
                _ = reply.send(fetched.and_then(|()| File::open(&file).map_err(|error| error.to_string())));
            }
            Call::Store(new, upload, reply) => {
                let moved = fs::rename(upload, &file).map_err(|error| error.to_string());
                _ = reply.send(moved.and_then(|()| self.transfer(Transfer::Store(new), watch)));
            }
        }
        let _ = fs::remove_file(file);
    }

    fn fetch_cache(&mut self, archive: Archive, watch: &Watch) -> Result<(), String> {
        let id = archive.id;
        match self.transfer(Transfer::Fetch { archive, is_cache: true }, watch)? {
            Fetched::Whole => Ok(()),
            Fetched::Gone => Err("the entry has just been replaced or evicted".to_owned()),
            Fetched::Damaged => {
                if self.execution.is_trusted {
                    self.transfer::<()>(Transfer::EvictCache(id), watch)?;
                }
                Err("the entry does not match its checksum".to_owned())
            }
        }
    }

    fn transfer<T: DeserializeOwned>(&mut self, transfer: Transfer, watch: &Watch) -> Result<T, String> {
        let answer = self.run_errand(Errand::Archive(transfer), watch.deadline, watch.outlasts_cancel);
        serde_json::from_value(*answer.map_err(|_| "the step was stopped")??.reply).map_err(|error| error.to_string())
    }
}
