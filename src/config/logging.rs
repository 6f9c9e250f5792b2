//! The log on standard error.

use std::io::{IsTerminal, stderr};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use super::layers::Layers;
use super::{Result, Settings, catalog};

#[derive(Clone, Debug)]
pub(super) struct Logging {
    json: bool,
    level: LevelFilter,
}

impl Logging {
    pub fn read(layers: &Layers) -> Result<Self> {
        let level = layers.choice(catalog::LOG_LEVEL)?.parse();
        Ok(Self {
            json: layers.choice(catalog::LOG_FORMAT)? == "json",
            level: level.map_err(|error| layers.value(catalog::LOG_LEVEL).error(error))?,
        })
    }
}

/// Only the first call has an effect.
pub fn init_logging(settings: &Settings) {
    let Logging { json, level } = &settings.logging;
    // Libraries stay at warnings, because their debug output can hold URLs and headers.
    let filter = Targets::new().with_default(LevelFilter::WARN.min(*level)).with_target("larder", *level);
    // Reporting a failed write would panic, since the report goes to standard error too.
    let format = fmt::layer().with_writer(stderr).with_target(false).log_internal_errors(false);
    let colour = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let format = if *json { format.json().flatten_event(true).boxed() } else { format.with_ansi(colour).boxed() };
    _ = tracing_subscriber::registry().with(format).with(filter).try_init();
}
