//! Settings from `LARDER_*` variables.

use std::ffi::OsStr;

use super::given::Given;
use super::layers::Layer;
use super::{ConfigError, Environment, Result, catalog};

pub(super) const PREFIX: &str = "LARDER_";
/// These rank below the file, so that an image can have defaults of its own.
pub(super) const DEFAULT_PREFIX: &str = "LARDER_DEFAULT_";

/// An empty variable counts as unset, unless `slips` refuses it.
pub(super) fn layer(environment: &Environment, prefix: &str) -> Result<Layer> {
    let mut layer = Layer::new();
    for setting in catalog::ALL {
        let variable = setting.variable_under(prefix);
        let Some(value) = environment.get(OsStr::new(&variable)) else { continue };
        let text = value.to_str().ok_or_else(|| ConfigError::at(&variable, "the value is not UTF-8 text"))?;
        // An env file saved on Windows, or a secret made with `echo`, leaves a line end on the value.
        let text = text.trim_end_matches(['\r', '\n']);
        let texts = if setting.repeats() { text.split(',').map(str::trim).collect() } else { vec![text] };
        let values: Vec<_> =
            texts.into_iter().filter(|text| !text.trim().is_empty()).map(|text| Given::new(text, &variable)).collect();
        if !values.is_empty() {
            layer.insert(setting.name, values);
        }
    }
    Ok(layer)
}
