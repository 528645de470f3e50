//! Host-name look-ups in a statically linked program.

/// glibc loads the plug-ins that `/etc/nsswitch.conf` names even into a static program, where
/// those of another glibc crash it. This keeps it to `/etc/hosts` and DNS, which are built in.
pub fn avoid_plug_ins_if_static() {
    #[cfg(target_env = "gnu")]
    {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
        }
        // SAFETY: getauxval takes any number, and both strings are constants that end in a zero.
        unsafe {
            // The address of the dynamic loader, which a static program lacks.
            if libc::getauxval(libc::AT_BASE) == 0 {
                __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr());
            }
        }
    }
}
