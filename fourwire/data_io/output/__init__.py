"""Result files, written whole or part by part."""
