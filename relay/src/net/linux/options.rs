//! The socket options that no safe crate sets.

use std::io;
use std::mem::size_of;
use std::os::fd::AsRawFd;

use libc::{c_int, sock_filter, sock_fprog};

use crate::engine::STEERING_OFFSET;
use crate::net::Socket;

/// Asks for coalesced reads.
pub(in crate::net) fn enable_gro(socket: &Socket) -> io::Result<()> {
    set(socket, libc::SOL_UDP, libc::UDP_GRO, 1)
}

/// Whether the kernel knows GSO. A segment size of zero changes nothing.
pub(in crate::net) fn has_gso(socket: &Socket) -> bool {
    set(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok()
}

/// Has packets that are too large for the interface fail, and none be fragmented. Peers' probes then
/// find the true path MTU, a forged ICMP error cannot lower it, and the kernel spares an IP id.
pub(in crate::net) fn forbid_fragments(socket: &Socket) -> io::Result<()> {
    if socket.ipv6 {
        set(socket, libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
    }
    set(socket, libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)
}

/// Asks to be told which local address each packet came to. On an IPv6 socket this covers IPv4
/// peers too.
pub(in crate::net) fn report_local_address(socket: &Socket) -> io::Result<()> {
    match socket.ipv6 {
        true => set(socket, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, 1),
        false => set(socket, libc::SOL_IP, libc::IP_PKTINFO, 1),
    }
}

/// Has the kernel pick among the `workers` sockets that share this one's port by session id. It
/// numbers them in the order that they were bound, and sends a short datagram to the first.
pub(in crate::net) fn steer(socket: &Socket, workers: u32) -> io::Result<()> {
    let instruction = |code: u32, k| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let mut code = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, STEERING_OFFSET),
        instruction(libc::BPF_ALU | libc::BPF_MOD | libc::BPF_K, workers),
        instruction(libc::BPF_RET | libc::BPF_A, 0),
    ];
    // Filled in place, so that the kernel is handed no uninitialised padding.
    let mut program = std::mem::MaybeUninit::<sock_fprog>::uninit();
    // SAFETY: this writes exactly `program`, and zeros are a valid length and raw pointer.
    let fields = unsafe {
        program.as_mut_ptr().write_bytes(0, 1);
        program.assume_init_mut()
    };
    (fields.len, fields.filter) = (code.len() as u16, code.as_mut_ptr());
    // SAFETY: the option takes a `sock_fprog`, whose pointer and length describe `code`.
    unsafe { set_raw(socket, libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, &program) }
}

/// How many reads the kernel has dropped at this socket, mostly for want of buffer. It wraps.
pub(in crate::net) fn drops(socket: &Socket) -> u32 {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut len = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, which is the array's size.
    unsafe {
        libc::getsockopt(
            socket.udp.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut len,
        )
    };
    info[libc::SK_MEMINFO_DROPS as usize]
}

pub(in crate::net) fn set(
    socket: &Socket,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    // SAFETY: an integer holds no pointer for the kernel to follow.
    unsafe { set_raw(socket, level, name, &value) }
}

/// # Safety
///
/// Any pointer in `value` must be valid for whatever the option has the kernel do with it.
unsafe fn set_raw<T>(socket: &Socket, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (fd, value) = (socket.udp.as_raw_fd(), std::ptr::from_ref(value).cast());
    // SAFETY: `value` is readable for the length given, and the caller vouches for its contents.
    match unsafe { libc::setsockopt(fd, level, name, value, size_of::<T>() as _) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
