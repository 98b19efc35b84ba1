//! What a server asks of the operating system at its start.

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};

/// macOS reports no hard limit, and may refuse more than this.
const FALLBACK_FILE_LIMIT: rlim_t = 10_240;

/// The usual soft limit of 1024 only serves programs that call `select`.
pub fn raise_file_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    if soft == RLIM_INFINITY {
        return;
    }
    let raise = |limit| setrlimit(Resource::RLIMIT_NOFILE, limit, hard);
    if let Err(error) = raise(hard).or_else(|_| raise(soft.max(FALLBACK_FILE_LIMIT))) {
        tracing::warn!("cannot raise the limit on open files above {soft}: {error}");
    }
}

/// A huge page is resident whole, so idle buffers and the allocator's free space would all count as used.
/// The returned function restores the setting, for a process whose children would inherit it.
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
