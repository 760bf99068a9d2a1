//! The profiles of coding agents: the built-in ones, and an operator's folders, which are read at each use.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use serde_json::{Map, Value as Json};
use towline_protocol::{
    api::ProfileInfo,
    input,
    spec::JobSpec,
    task::{Profile, ProfileFile, mcp_servers_in},
};
use towline_workflow::ProfileText;
use walkdir::WalkDir;

const BASE: &str = include_str!("../profiles/base.yml");
const BUILT_IN: [(&str, &str); 2] =
    [("code", include_str!("../profiles/code.yml")), ("review", include_str!("../profiles/review.yml"))];
const FILE: &str = "profile.yml";
const MCP_FILE: &str = ".mcp.json";
const CLAUDE_FOLDER: &str = ".claude";
/// For one file, and for all of `.claude/` together. They travel with each job.
const MAX_BYTES: usize = 1 << 20;

/// Without a folder there are only the built-in ones.
#[derive(Clone, Default)]
pub(crate) struct Profiles(Option<PathBuf>);

/// One link of a chain of `extends`.
struct Layer {
    name: String,
    text: ProfileText,
    folder: Option<PathBuf>,
}

impl Profiles {
    pub(crate) fn new(folder: Option<PathBuf>) -> Self {
        Self(folder)
    }

    pub(crate) async fn get(&self, name: &str) -> Result<Profile, String> {
        let (profiles, name) = (self.clone(), name.to_owned());
        tokio::task::spawn_blocking(move || profiles.resolve(&name)).await.map_err(|error| error.to_string())?
    }

    /// Those that its `prompt` steps name, with a task's own settings over them.
    pub(crate) async fn for_job(&self, job: &JobSpec) -> Result<BTreeMap<String, Profile>, String> {
        let (overrides, mut profiles) =
            (job.task.as_ref().map(|task| task.overrides.clone()).unwrap_or_default(), BTreeMap::new());
        for name in job.prompts().map(|step| step.profile().to_owned()).collect::<BTreeSet<_>>() {
            let mut profile = self.get(&name).await?.with(&overrides);
            // A repository's own settings can name hooks and helpers to run. As a part of the command, this reaches
            // agents of every version.
            if is_read_only(&profile) {
                profile.command.push("--setting-sources=user".to_owned());
            }
            profiles.insert(name, profile);
        }
        Ok(profiles)
    }

    /// By their names, and also those that cannot be used.
    pub(crate) async fn list(&self) -> Vec<ProfileInfo> {
        let profiles = self.clone();
        let describe = |profiles: &Self, name: String| match profiles.resolve(&name) {
            Ok(Profile { description, model, worktree, auto_pr, .. }) => {
                ProfileInfo { name, description, model, worktree, auto_pr, error: None }
            }
            Err(error) => ProfileInfo { name, error: Some(error), ..ProfileInfo::default() },
        };
        let list = move || profiles.names().into_iter().map(|name| describe(&profiles, name)).collect();
        tokio::task::spawn_blocking(list).await.unwrap_or_default()
    }

    fn names(&self) -> BTreeSet<String> {
        let entries = self.0.iter().flat_map(fs::read_dir).flatten().flatten();
        let own = entries.filter_map(|entry| entry.file_name().into_string().ok());
        own.filter(|name| self.folder_of(name).is_some()).chain(BUILT_IN.map(|(name, _)| name.to_owned())).collect()
    }

    fn folder_of(&self, name: &str) -> Option<PathBuf> {
        let is_plain = name.starts_with(char::is_alphanumeric) && !name.contains('/');
        Some(self.0.as_ref()?.join(name)).filter(|folder| is_plain && folder.is_dir())
    }

    fn resolve(&self, name: &str) -> Result<Profile, String> {
        let mut profile = Profile::default();
        ProfileText::parse(BASE)?.apply(&mut profile)?;
        if let Some(folder) = &self.0 {
            profile.mcp_servers = mcp_servers(folder).map_err(|fault| format!("the profiles' {MCP_FILE}: {fault}"))?;
        }
        for Layer { name, text, folder } in self.chain(name)?.into_iter().rev() {
            profile.description = None;
            text.apply(&mut profile).map_err(|fault| format!("{name}/{FILE}:{fault}"))?;
            let Some(folder) = folder else { continue };
            profile.mcp_servers.extend(mcp_servers(&folder).map_err(|fault| format!("{name}/{MCP_FILE}: {fault}"))?);
            add_files(&mut profile, &folder.join(CLAUDE_FOLDER))
                .map_err(|fault| format!("{name}/{CLAUDE_FOLDER}: {fault}"))?;
        }
        Ok(profile)
    }

    /// The profile, what it extends, and so on.
    fn chain(&self, first: &str) -> Result<Vec<Layer>, String> {
        let (mut chain, mut next) = (Vec::<Layer>::new(), Some(first.to_owned()));
        while let Some(name) = next {
            let built_in = BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| (*text).to_owned());
            // One that has the name of a built-in one and extends that name means the built-in one.
            let is_beneath = built_in.is_some() && chain.last().is_some_and(|last| last.name == name);
            if !is_beneath && chain.iter().any(|layer| layer.name == name) {
                let names: Vec<_> = chain.iter().map(|layer| layer.name.as_str()).collect();
                return Err(format!("these profiles extend each other: {} → {name}", names.join(" → ")));
            }
            let folder = self.folder_of(&name).filter(|_| !is_beneath);
            let text = match &folder {
                Some(folder) => read(
                    &[FILE, "profile.yaml"]
                        .map(|it| folder.join(it))
                        .into_iter()
                        .find(|it| it.exists())
                        .unwrap_or_else(|| folder.join(FILE)),
                )
                .map_err(|error| format!("{name}/{FILE}: {error}"))?,
                None => built_in.ok_or_else(|| self.unknown(&name, chain.last()))?,
            };
            let text = ProfileText::parse(&text).map_err(|fault| format!("{name}/{FILE}:{fault}"))?;
            next = text.extends().map(str::to_owned);
            chain.push(Layer { name, text, folder });
        }
        Ok(chain)
    }

    fn unknown(&self, name: &str, wanted_by: Option<&Layer>) -> String {
        let names = self.names().into_iter().collect::<Vec<_>>().join(", ");
        let by = wanted_by.map(|layer| format!(", which `{}` extends", layer.name)).unwrap_or_default();
        format!("there is no profile `{name}`{by}; there are {names}")
    }
}

fn is_read_only(profile: &Profile) -> bool {
    let changes = |tool: &String| {
        let (name, rule) = tool.split_once('(').unwrap_or((tool, "*)"));
        ["Edit", "MultiEdit", "Write", "NotebookEdit"].contains(&name.trim()) || (name.trim() == "Bash" && rule == "*)")
    };
    profile.allowed_tools.as_ref().is_some_and(|tools| !tools.iter().any(changes))
}

fn read(path: &Path) -> io::Result<String> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    Ok(input::read_file(path, MAX_BYTES)?.replace("\r\n", "\n"))
}

fn mcp_servers(folder: &Path) -> Result<Map<String, Json>, String> {
    match read(&folder.join(MCP_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Map::new()),
        Ok(text) if text.trim().is_empty() => Ok(Map::new()),
        text => mcp_servers_in(&text.map_err(|error| error.to_string())?),
    }
}

fn add_files(profile: &mut Profile, folder: &Path) -> Result<(), String> {
    let mut room = MAX_BYTES.saturating_sub(profile.files.values().map(|file| file.text.len()).sum());
    let entries = WalkDir::new(folder).follow_links(true).into_iter();
    for entry in entries
        .filter_entry(|entry| !input::is_litter(&entry.file_name().to_string_lossy()))
        .filter(|_| folder.exists())
    {
        let entry = entry.map_err(|error| error.to_string())?;
        if entry.file_type().is_dir() {
            continue;
        }
        let name = entry.path().strip_prefix(folder).unwrap_or(entry.path()).to_string_lossy().into_owned();
        let text = read(entry.path()).map_err(|error| format!("{name}: {error}"))?;
        let too_large = || format!("its files have more than {MAX_BYTES} bytes together");
        room = room.checked_sub(name.len() + text.len()).ok_or_else(too_large)?;
        let executable = entry.metadata().is_ok_and(|it| it.permissions().mode() & 0o100 != 0);
        profile.files.insert(name, ProfileFile { text, executable });
    }
    Ok(())
}
