-- Spells a whole number in full: tostring drops digits, and Redis may pick an exponent.
return function(number)
  -- %d takes half the time, but has only 32 bits on some servers.
  local text = string.format('%d', number)
  return text + 0 == number and text or string.format('%.0f', number)
end
