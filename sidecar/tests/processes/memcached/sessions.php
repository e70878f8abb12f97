<?php
// Adds one to each of eight sessions, round after round, until its input closes. Then it prints how many rounds it made.
// The sums are right only if no session is lost, and no two processes hold one lock.
[, $address, $binary] = $argv;

set_error_handler(function ($level, $message) {
    fwrite(STDERR, "$message\n");
    exit(1);
});
foreach ([
    'session.save_handler' => 'memcached',
    'session.save_path' => $address,
    'session.use_cookies' => '0',
    'session.cache_limiter' => '',
    'memcached.sess_binary_protocol' => $binary,
    'memcached.sess_locking' => '1',
    'memcached.sess_lock_wait_min' => '2',
    'memcached.sess_lock_wait_max' => '10',
    'memcached.sess_lock_retries' => '5000',
] as $name => $value) {
    ini_set($name, $value) !== false || trigger_error("there is no setting $name");
}

stream_set_blocking(STDIN, false);
for ($rounds = 0; fgets(STDIN) !== false || !feof(STDIN); $rounds++) {
    for ($user = 0; $user < 8; $user++) {
        session_id("user$user");
        session_start();
        $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        session_write_close();
    }
    if ($rounds == 0) {
        fwrite(STDOUT, "begun\n");
    }
}
fwrite(STDOUT, "$rounds");
