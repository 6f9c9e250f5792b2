//! Whatever their arguments, larder's commands give one well-formed reply each, and no script fails.
#![no_main]

thread_local! {
    static TRIAL: &'static larder::Trial = Box::leak(Box::default());
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| TRIAL.with(|trial| trial.play(input)));
