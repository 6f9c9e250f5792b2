-- Spells a whole number in full: tostring drops digits, and Redis may pick an exponent.
return function(number)
  -- %d takes half the time, but has only 32 bits on some servers. Those never give more than 11 characters.
  local text = string.format('%d', number)
  return (#text > 11 or text + 0 == number) and text or string.format('%.0f', number)
end
