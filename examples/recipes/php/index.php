<?php
// Counts a visitor's requests. The page knows nothing about peerfill: sessions.ini does all the work.

if (!session_start()) {
    http_response_code(503);
    exit("Your session is not available. Try again.\n");
}
$_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
echo "Visits: {$_SESSION['visits']}\n";
