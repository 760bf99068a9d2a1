//! `actions/cache`, and an init entry's `cache`. A cache only saves time, so its troubles are warnings.

use std::{io, path::Path};

use sha2::{Digest, Sha256};
use towline_archive::{FAST, unpack_numbered};
use towline_protocol::{
    Action,
    archive::{Archive, CacheQuery, NewArchive, Upload},
    human_size,
    runner::{Fetched, Transfer},
    spec::Template,
};
use walkdir::WalkDir;

use super::{
    Inputs, Setback, Turn,
    transfer::{GoOn, Packing},
};
use crate::patterns::{self, Patterns};

/// An entry may be replaced between being found and being fetched.
const MAX_LOOKUPS: usize = 3;

pub(in crate::job) struct Cache {
    /// Its first key is the one that it is saved under.
    pub(super) query: CacheQuery,
    pub(super) patterns: Patterns,
    pub(super) overwrite: bool,
}

impl Turn<'_, '_> {
    pub(super) fn use_cache(&mut self, action: Action, inputs: &Inputs) -> Result<(), Setback> {
        let cache = self.read_cache(inputs, "path")?;
        if action == Action::SaveCache {
            return self.save_cache(&cache);
        }
        let is_exact = self.restore_cache(&cache, inputs)?;
        if action == Action::Cache {
            self.save_later(cache, is_exact);
        }
        Ok(())
    }

    pub(in crate::job) fn restore_init_cache(&mut self, written: &Template) -> Result<(), Setback> {
        let inputs = Inputs(self.scope.render(written)?);
        let cache = self.read_cache(&inputs, "paths")?;
        let is_exact = self.restore_cache(&cache, &inputs)?;
        self.save_later(cache, is_exact);
        Ok(())
    }

    pub(in crate::job) fn save_cache(&mut self, Cache { query, patterns, overwrite }: &Cache) -> Result<(), Setback> {
        let key = &query.keys[0];
        if !self.job.execution.is_trusted {
            self.say(&format!("The cache {key} is not saved from a fork or a working tree"));
            return Ok(());
        }
        let describe = |checksum| NewArchive {
            cache_version: Some(query.version.clone()),
            overwrite: *overwrite,
            ..NewArchive::artifact(key.clone(), checksum)
        };
        match self.send(FAST, |packer, go_on| pack(packer, patterns, go_on), describe) {
            Ok(Some((Upload::Taken, _))) => self.say(&format!("The cache {key} is there already")),
            Ok(Some((_, checksum))) => self.say(&format!("Saved the cache {key} ({})", human_size(checksum.size))),
            Ok(None) => self.warn(&format!("The cache {key} is not saved: none of its paths exists")),
            Err(setback) => self.put_up_with(setback, &format!("The cache {key} is not saved"))?,
        }
        Ok(())
    }

    fn read_cache(&self, inputs: &Inputs, paths: &str) -> Result<Cache, String> {
        let (paths, others) = (inputs.required(paths)?, inputs.text("restore-keys").unwrap_or_default());
        let others = others.lines().map(str::trim).filter(|key| !key.is_empty()).map(str::to_owned);
        // Each attempt has a root of its own.
        let portable = paths.replace(&*self.job.execution.root.to_string_lossy(), "\0");
        let version = hex::encode(Sha256::digest(patterns::lines(&portable).collect::<Vec<_>>().join("\n")));
        let query = CacheQuery { version, keys: [inputs.required("key")?].into_iter().chain(others).collect() };
        query.check()?;
        Ok(Cache { query, patterns: self.patterns(&paths)?, overwrite: inputs.flag("overwrite")? })
    }

    /// Tells whether there was an entry with its own key.
    fn restore_cache(&mut self, cache: &Cache, inputs: &Inputs) -> Result<bool, Setback> {
        let (key, only_looks, must_hit) =
            (&cache.query.keys[0], inputs.flag("lookup-only")?, inputs.flag("fail-on-cache-miss")?);
        let found = self.find(cache, only_looks)?;
        self.set_output("cache-primary-key", key);
        let Some(Archive { name, checksum, .. }) = found else {
            let miss = format!("no cache is found for {}", cache.query.keys.join(", "));
            if must_hit {
                return Err(miss.into());
            }
            self.say(&format!("A miss: {miss}"));
            return Ok(false);
        };
        let done = if only_looks { "Found" } else { "Restored" };
        self.say(&format!("{done} the cache {name} ({})", human_size(checksum.size)));
        self.set_output("cache-hit", name == *key);
        self.set_output("cache-matched-key", &name);
        Ok(name == *key)
    }

    /// And restores it. Trouble makes it a miss.
    pub(super) fn find(&mut self, cache: &Cache, only_looks: bool) -> Result<Option<Archive>, Setback> {
        self.find_and_restore(cache, only_looks).or_else(|setback| {
            self.put_up_with(setback, &format!("The cache {} is not restored", cache.query.keys[0])).map(|()| None)
        })
    }

    fn find_and_restore(&mut self, cache: &Cache, only_looks: bool) -> Result<Option<Archive>, Setback> {
        for _ in 0..MAX_LOOKUPS {
            let entry = match self.request(Transfer::FindCache(cache.query.clone()))? {
                Some(entry) if !only_looks => entry,
                other => return Ok(other),
            };
            let fault = match self.receive(&entry, true, |file| unpack_numbered(file, &cache.patterns.bases()))? {
                Ok(Fetched::Whole) => return Ok(Some(entry)),
                Ok(Fetched::Gone) => continue,
                Ok(Fetched::Damaged) => "it does not match its checksum".to_owned(),
                // A full disk, or a file that is in the way, is no fault of the entry's.
                Err(error) if !is_about_content(&error) => return Err(error.to_string().into()),
                Err(error) => error.to_string(),
            };
            let is_evicted =
                self.job.execution.is_trusted && self.request::<()>(Transfer::EvictCache(entry.id)).is_ok();
            let fate = if is_evicted { ", and has been evicted" } else { "" };
            return Err(format!("the entry {} is damaged{fate}: {fault}", entry.name).into());
        }
        Ok(None)
    }

    fn save_later(&mut self, cache: Cache, is_exact: bool) {
        if !is_exact || cache.overwrite {
            self.job.unsaved = Some(cache);
        }
    }

    /// With anything but the job's own end.
    pub(super) fn put_up_with(&mut self, setback: Setback, result: &str) -> Result<(), Setback> {
        let cause = match setback {
            Setback::Fault(fault) => fault,
            Setback::Ended(run) if !run.was_aborted => format!("it {}", run.outcome.error.unwrap_or_default()),
            ended @ Setback::Ended(_) => return Err(ended),
        };
        self.warn(&format!("{result}: {cause}"));
        Ok(())
    }
}

/// A name begins with the number of its pattern, so that it is restored to wherever that pattern then points.
pub(super) fn pack(packer: &mut Packing<'_, '_>, patterns: &Patterns, go_on: GoOn<'_>) -> io::Result<()> {
    for (number, base) in patterns.search_paths(Path::new("/")).into_iter().filter(|(_, base)| base.exists()) {
        for entry in
            WalkDir::new(base).sort_by_file_name().into_iter().filter_entry(|entry| patterns.may_reach(entry.path()))
        {
            go_on()?;
            let entry = match entry {
                // A pattern such as `**/target` passes by much that it does not want.
                Err(error) if !error.path().is_some_and(|path| patterns.choose(path)) => continue,
                other => other?,
            };
            if patterns.choose(entry.path()) {
                let below = entry.path().strip_prefix(base).unwrap_or(entry.path());
                let name: std::path::PathBuf = Path::new(&number.to_string()).iter().chain(below).collect();
                packer.add(entry.path(), &name, entry.depth() == 0)?;
            }
        }
    }
    Ok(())
}

fn is_about_content(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, Other, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof | Other)
}
