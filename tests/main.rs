//! Black-box tests: real `towline` processes, sockets, Docker and PostgreSQL. Run them with `tests/run`.

mod kit;

mod adoption;
mod agents;
mod api;
mod artifacts;
mod caches;
mod chaos;
mod checkout;
mod cli;
mod containers;
mod dashboard;
mod events;
mod first_steps;
mod fleets;
mod forges;
mod housekeeping;
mod language;
mod lifecycle;
mod lines;
mod logs;
mod machines;
mod processes;
mod rates;
mod recovery;
mod repos;
mod schedules;
mod secrets;
mod settings;
mod statuses;
mod tasks;
mod typescript;
mod webhooks;
mod wire;
mod workflows;
mod working_tree;
