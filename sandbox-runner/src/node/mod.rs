//! Node as a child process, in which the SDK loads a workflow and calls its functions.

mod compile;
mod service;
mod sources;
mod strip;

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    os::{fd::AsRawFd, unix::net::UnixStream},
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
};

use rustix::io::{FdFlags, fcntl_setfd};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value as Json;
use towline_protocol::{journal::Emission, spec::Env, typescript::Module};

pub use self::compile::{SDK_TYPES, compile};
use self::service::Service;
pub(crate) use self::sources::{files_of, verify};

/// How the dependencies are installed, here and in a sandbox.
pub const NPM_CI: &str = "npm ci --include=dev --no-audit --no-fund --no-update-notifier";
/// The SDK's own limit is in characters.
const MAX_LINE_BYTES: u64 = 32 << 20;

macro_rules! embedded {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../sdk/", $name)))),*] };
}
const SDK: [(&str, &str); 13] = embedded!(
    "context.js",
    "errors.js",
    "hooks.js",
    "host.js",
    "index.js",
    "plan.js",
    "rows.js",
    "script.js",
    "service.js",
    "shell.js",
    "start.js",
    "tasks.js",
    "values.js"
);

/// Node and its owner take turns on it. Node ends when it is dropped.
#[derive(Clone)]
pub(crate) struct Link(Arc<UnixStream>);

pub(crate) struct Node {
    pub(crate) child: Child,
    pub(crate) link: Link,
    service: Arc<Service>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Task {
    /// Its output is `platform`.
    Platform,
    Import,
    /// Its output is `workflows`.
    Compile,
    /// Finds the function, and does not call it.
    Load,
    Call,
}

#[derive(Serialize)]
pub(crate) struct Request<'a> {
    pub(crate) task: Task,
    /// The top of the repository.
    pub(crate) root: &'a Path,
    pub(crate) module: &'a Module,
    #[serde(flatten)]
    pub(crate) call: Option<Call<'a>>,
}

#[derive(Serialize)]
pub(crate) struct Call<'a> {
    pub(crate) function: Option<&'a str>,
    pub(crate) env: &'a Env,
    pub(crate) directory: &'a Path,
    pub(crate) contexts: Json,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub(crate) enum Reply {
    Done {
        outputs: Vec<(String, String)>,
    },
    Failed {
        /// It completes "it …".
        error: String,
        /// With its stack.
        details: String,
        exit_code: u8,
    },
    /// The function goes on once this is answered, with a `Result` of the delivery's id.
    Emit(Emission),
}

impl Node {
    /// `command` is Node, with its environment and its output. `folder` is made for the SDK.
    pub(crate) fn start(mut command: Command, folder: &Path) -> io::Result<Self> {
        fs::create_dir(folder)?;
        for (name, text) in SDK.into_iter().chain([("package.json", r#"{"type": "module"}"#)]) {
            fs::write(folder.join(name), text)?;
        }
        let service = Arc::new(Service::new(folder));
        // The second is for the thread that loads modules, and the third for the main one.
        let [(control, first), (for_hooks, second), (for_shell, third)] =
            [UnixStream::pair()?, UnixStream::pair()?, UnixStream::pair()?];
        command.arg("--enable-source-maps").arg(folder.join("start.js")).stdin(Stdio::null());
        for inherited in [&first, &second, &third] {
            // Node shuts them to its own children at its start.
            fcntl_setfd(inherited, FdFlags::empty())?;
            command.arg(inherited.as_raw_fd().to_string());
        }
        service.clone().serve(Link(for_hooks.into()))?;
        service.clone().serve(Link(for_shell.into()))?;
        Ok(Self { child: command.spawn()?, link: Link(control.into()), service })
    }
}

impl Link {
    pub(crate) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        (&*self.0).write_all(&line)
    }

    /// `None` when Node has ended.
    pub(crate) fn receive<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let mut line = Vec::new();
        // Nothing follows a line before it is answered, so the buffer holds nothing that is still needed.
        match BufReader::new((&*self.0).take(MAX_LINE_BYTES)).read_until(b'\n', &mut line) {
            Ok(length) if line.ends_with(b"\n") || length as u64 == MAX_LINE_BYTES => {
                Ok(serde_json::from_slice(&line)?)
            }
            _ => Ok(None),
        }
    }
}
