//! Black-box tests: real `towline` processes, sockets, Docker and PostgreSQL. Run them with `tests/run`.

mod kit;

mod agents;
mod api;
mod cli;
mod containers;
mod language;
mod lifecycle;
mod logs;
mod processes;
mod recovery;
mod secrets;
mod settings;
mod wire;
mod workflows;
