//! What a coding agent starts with: a folder of its own beside the workspace, its arguments, and its user.

use std::{
    collections::BTreeSet,
    fs::{self, Permissions},
    io,
    os::unix::fs::{PermissionsExt, lchown},
    path::{Path, PathBuf},
};

use serde_json::json;
use towline_protocol::task::{EarlierSession, Profile};
use walkdir::WalkDir;

/// `nobody`.
pub(super) const UNPRIVILEGED: u32 = 65_534;

/// Nothing in it can be committed.
pub(super) struct Home(pub(super) PathBuf);

impl Home {
    pub(super) fn create(path: PathBuf, profile: &Profile) -> io::Result<Self> {
        let home = Self(path);
        fs::create_dir_all(home.config())?;
        for (name, file) in &profile.files {
            let path = home.config().join(name);
            path.parent().map(fs::create_dir_all).transpose()?;
            fs::write(&path, &file.text)?;
            fs::set_permissions(&path, Permissions::from_mode(if file.executable { 0o755 } else { 0o644 }))?;
        }
        fs::write(home.mcp_config(), json!({"mcpServers": profile.mcp_servers}).to_string())?;
        Ok(home)
    }

    pub(super) fn config(&self) -> PathBuf {
        self.0.join(".claude")
    }

    /// Where the CLI looks for the sessions of a workspace.
    pub(super) fn sessions_of(&self, workspace: &Path) -> PathBuf {
        let name = workspace.to_string_lossy().replace(|character: char| !character.is_ascii_alphanumeric(), "-");
        self.config().join("projects").join(&name[..name.len().min(200)])
    }

    /// The folder that has this session's transcript.
    pub(super) fn find_session(&self, id: &str) -> Option<PathBuf> {
        let folders = self.config().join("projects").read_dir().ok()?.flatten().map(|entry| entry.path());
        let written =
            |folder: &PathBuf| folder.join(format!("{id}.jsonl")).metadata().and_then(|it| it.modified()).ok();
        folders.filter(|folder| written(folder).is_some()).max_by_key(written)
    }

    /// A value is joined to its flag, so that it is never taken for another.
    pub(super) fn arguments(&self, profile: &Profile, session: Option<&EarlierSession>) -> Vec<String> {
        let mut arguments: Vec<_> = ["-p", "--output-format", "stream-json", "--verbose"].map(str::to_owned).into();
        arguments.extend(["--strict-mcp-config".to_owned(), format!("--mcp-config={}", self.mcp_config().display())]);
        let (tools, allowed) = tools_of(profile).unzip();
        let flags = [
            ("model", profile.model.clone()),
            ("max-turns", profile.max_turns.map(|turns| turns.to_string())),
            ("max-budget-usd", profile.budget_usd.map(|budget| budget.to_string())),
            ("permission-mode", profile.permission_mode.clone()),
            ("tools", tools),
            ("allowedTools", allowed.filter(|allowed| !allowed.is_empty())),
            ("append-system-prompt", profile.instructions.clone()),
            ("resume", session.map(|session| session.id.clone())),
        ];
        arguments.extend(flags.into_iter().filter_map(|(flag, value)| Some(format!("--{flag}={}", value?))));
        arguments.extend(session.filter(|session| session.forks).map(|_| "--fork-session".to_owned()));
        arguments
    }

    fn mcp_config(&self) -> PathBuf {
        self.0.join("mcp.json")
    }
}

/// No link is followed.
pub(super) fn hand_to(user: u32, folders: &[&Path]) {
    for entry in folders.iter().flat_map(|folder| WalkDir::new(folder).follow_root_links(false)).flatten() {
        // What cannot be handed over is an error of whichever tool needs it.
        let _ = lchown(entry.path(), Some(user), Some(user));
    }
}

/// The built-in tools that it is shown, and all that it may use. Nobody is there to ask, so no other is offered.
fn tools_of(profile: &Profile) -> Option<(String, String)> {
    let mut allowed = profile.allowed_tools.clone()?;
    let (of_servers, built_in): (Vec<_>, Vec<_>) = allowed.iter().partition(|tool| tool.starts_with("mcp__"));
    let shown: BTreeSet<_> = built_in.iter().map(|tool| tool.split('(').next().unwrap_or_default().trim()).collect();
    let shown = shown.into_iter().collect::<Vec<_>>().join(",");
    if of_servers.is_empty() {
        let name = |server: &String| server.replace(|it: char| !it.is_ascii_alphanumeric() && it != '-', "_");
        allowed.extend(profile.mcp_servers.keys().map(|server| format!("mcp__{}", name(server))));
    }
    Some((shown, allowed.join(",")))
}
