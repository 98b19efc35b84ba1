//! What a server asks of the operating system at its start.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// macOS reports no hard limit, and may refuse more than this.
const FALLBACK_FILE_LIMIT: u64 = 10_240;

/// The usual soft limit of 1024 only serves programs that call `select`.
pub fn raise_file_limit() {
    let Rlimit { current: Some(soft), maximum } = getrlimit(Resource::Nofile) else { return };
    let raise = |current| setrlimit(Resource::Nofile, Rlimit { current, maximum });
    if let Err(error) = raise(maximum).or_else(|_| raise(Some(soft.max(FALLBACK_FILE_LIMIT)))) {
        tracing::warn!("the limit on open files stays at {soft}: {error}");
    }
}

/// A huge page is resident whole, so idle buffers and the allocator's free space would all count as used.
/// What it gives undoes that, for a process whose children would inherit it.
pub fn disable_huge_pages() -> impl FnOnce() {
    #[cfg(target_os = "linux")]
    let was_disabled = {
        let before = nix::sys::prctl::get_thp_disable();
        nix::sys::prctl::set_thp_disable(true).and(before)
    };
    move || {
        #[cfg(target_os = "linux")]
        let _ = was_disabled.and_then(nix::sys::prctl::set_thp_disable);
    }
}
